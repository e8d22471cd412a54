"""What a formula's terms carry into a file after remove_data."""

import pickle
import struct
import warnings

import numpy as np
import pandas as pd
import pytest

import saestat
from tests.helpers.support import fit

SURVEY = saestat.datasets.make_survey(10, area_size=40, sample_size=10, n_unsampled=1, rng=1)[0]
SURVEY["id"] = [f"person{k}" for k in range(len(SURVEY))]
SURVEY["rank"] = pd.Categorical(SURVEY["id"], SURVEY["id"], ordered=True)
WAGE = SURVEY["income"].to_numpy()
LOOKUP = dict(zip(SURVEY["id"], WAGE, strict=True))
NAMES = {
    "np": np,
    "wage": WAGE,
    "pairs": np.column_stack([WAGE, WAGE]),
    "lookup": LOOKUP,
    "rich": set(SURVEY["id"][np.median(WAGE) < WAGE]),
    "wage_of": lambda ids: ids.map(LOOKUP).astype(float),
    "few": [2, 3],
}


def stripped(term, slopes=False):
    model, keywords = saestat.NestedErrorEBLUP, {"formula": f"score ~ {term}"}
    if slopes:
        model, keywords = saestat.TwoLevelModel, {"formula": "score ~ 1", "re_formula": term}
    results = fit(model.from_formula(data=SURVEY, area="area", eval_env=NAMES, **keywords))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results.remove_data()
    content = pickle.dumps(results)
    wages = sum(struct.pack(order + "d", wage) in content for wage in WAGE for order in "<>")
    return content.count(b"person") + wages, [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    "term",
    [
        "id.str[-1].isin(['1', '2'])",
        "np.where(employed == 1, wage, 0)",
        "center(wage)",
        "rooms.isin(few)",
    ],
)
def test_ids_and_per_unit_arrays_are_removed(term):
    assert stripped(term) == (0, [])


@pytest.mark.parametrize("slopes", [False, True])
@pytest.mark.parametrize(
    "term",
    [
        "id.map(lookup).astype(float)",
        "id.isin(rich)",
        "wage_of(id)",
        "I(pairs[:, 0])",
        "I(rank > 'person7')",
    ],
)
def test_what_a_term_needs_stays_with_a_warning(term, slopes):
    records, messages = stripped(term, slopes)
    assert records > 20 and len(messages) == 1 and "may hold records" in messages[0]
