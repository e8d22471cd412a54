from saestat import InformativeEBLUP
from tests.helpers.cases import Case

CASES = [Case(InformativeEBLUP, "census", {"weights": "w"}, extra_params=("g(p)",))]
