from tests.helpers.cases import Case
from tests.toy.model import Toy

LACKS = {"analytic_mse", "jackknife", "likelihood", "area_effects_test"}
CASES = [Case(Toy, keywords={"sampling_var": "v"}, lacks=LACKS)]
