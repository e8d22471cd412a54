from itertools import pairwise

from saestat import SpatialFayHerriot
from tests.helpers.cases import Case


def chain(data):
    links = list(pairwise(sorted(data["area"])))
    return links + [link[::-1] for link in links]


CASES = [
    Case(
        SpatialFayHerriot,
        keywords={"sampling_var": "v", "neighbours": chain},
        lacks={"jackknife", "new_areas"},
    )
]
