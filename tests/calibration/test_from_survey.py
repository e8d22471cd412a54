"""The recommended route, on surveys of rates and skewed values."""

import numpy as np
import pandas as pd
import pytest

from tests.area.fay_herriot.surveys import draw_survey, from_survey
from tests.helpers.support import fit

CLUSTERED = {"psus": (2, 7), "units": 10, "icc": 0.2, "weight_sd": 0.5}
SURVEYS = {
    "incomes": ({}, [None, "log"]),
    "clustered incomes": (CLUSTERED, [None, "log"]),
    "3% rate": ({"rate": 0.03}, [None, "logit", "arcsine"]),
    "clustered 15% rate": ({"rate": 0.15, **CLUSTERED}, [None, "logit", "arcsine"]),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*out of that range:saestat.SaestatWarning")
@pytest.mark.parametrize(
    ("name", "transformation"), [(k, t) for k, (_, scales) in SURVEYS.items() for t in scales]
)
def test_auto_is_unbiased_and_covers(name, transformation):
    tables = []
    for seed in range(100):
        survey, x, truth = draw_survey(seed, **SURVEYS[name][0])
        results = fit(from_survey(survey, x, smooth="auto", transformation=transformation))
        tables.append(results.get_prediction().summary_frame().assign(truth=truth))
    t = pd.concat(tables)
    error = t["estimate"] - t["truth"]
    bias = error.mean() / t["truth"].mean()
    cover = t["truth"].between(t["ci_lower"], t["ci_upper"]).mean()
    ratio = np.sqrt((error**2).mean() / ((t["direct"] - t["truth"]) ** 2).mean())
    print(f"{name}, {transformation}: bias {bias:+.1%}, cover {cover:.3f}, RMSE {ratio:.2f}")
    # The direct estimates are unbiased and share most of the simulation's error.
    assert abs((t["estimate"] - t["direct"]).mean()) < 0.02 * t["truth"].mean()
    assert cover > 0.925 and ratio < 0.7
