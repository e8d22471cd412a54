from dataclasses import replace

from saestat import EBP
from tests.helpers.cases import Case

CASES = [
    Case(EBP, "census", lacks={"analytic_mse", "double_bootstrap", "jackknife", "response_scale"})
]

UNEQUAL = {"errors": "skew_normal", "var_formula": "x", "random_var": True}
LACKS = CASES[0].lacks | {"loglike"}
CASES.append(replace(CASES[0], keywords=UNEQUAL, lacks=LACKS, variant=" with other errors"))
