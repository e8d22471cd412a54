"""The caller's frames, keywords and warnings."""

import warnings

import pandas as pd
import pytest
from statsmodels.tools import sm_exceptions

from saestat import (
    DataWarning,
    FayHerriot,
    InputError,
    MissingDataError,
)
from tests.helpers.support import fit


@pytest.mark.parametrize("which", ["params", "areas"])
def test_confidence_levels_given_as_alpha(case, which):
    results = case.fit()
    with pytest.raises(InputError, match="between 0 and 1"):
        results.conf_int(95, which=which)
    with pytest.warns(DataWarning, match="alpha=0.05"):
        results.conf_int(0.95, which=which)


def test_the_callers_frames_are_unchanged_and_not_shared(case):
    copies = case.changed(pd.DataFrame.copy)
    model = case.model()
    before = fit(model).get_prediction().summary_frame()
    pd.testing.assert_frame_equal(case.data, copies.data)
    pd.testing.assert_frame_equal(case.areas, copies.areas)
    for frame in (case.data, case.areas):
        frame.loc[:, frame.dtypes == "float64"] = 1.0
    pd.testing.assert_frame_equal(fit(model).get_prediction().summary_frame(), before)


def test_warnings_point_at_the_caller_and_subclass_statsmodels(case):
    results = case.fit()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results.get_prediction().summary_frame(0.9)
    assert [w.filename for w in caught] == [__file__]
    assert issubclass(caught[0].category, sm_exceptions.ValueWarning)
    assert issubclass(MissingDataError, ValueError)


def test_unknown_keywords_suggest_the_nearest(case):
    with pytest.raises(TypeError, match="'groups'. Did you mean 'area'"):
        case.model(groups="area")
    with pytest.raises(TypeError, match="Did you mean 'method'"):
        case.model().fit(methd="ml")
    with pytest.raises(TypeError, match="Did you mean 'rng'"):
        case.fit().mse(seed=1)
    with pytest.raises(TypeError, match="Did you mean 'sampling_var'"):
        FayHerriot(case.data["y"], vardir=1)
