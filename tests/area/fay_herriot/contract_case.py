from saestat import FayHerriot
from tests.helpers.cases import Case

CASES = [Case(FayHerriot, keywords={"sampling_var": "v"})]
