from saestat import MQuantile, RobustEBLUP
from tests.helpers.cases import Case

LACKS = {"analytic_mse", "jackknife", "likelihood", "area_effects_test"}
CASES = [
    Case(RobustEBLUP, "census", lacks=LACKS),
    Case(MQuantile, "census", lacks=LACKS | {"gamma"}),
]
