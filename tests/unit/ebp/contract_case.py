from saestat import EBP
from tests.helpers.cases import Case

CASES = [
    Case(EBP, "census", lacks={"analytic_mse", "double_bootstrap", "jackknife", "response_scale"})
]
