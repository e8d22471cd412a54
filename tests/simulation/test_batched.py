"""Batched fits give the numbers of the public classes."""

import numpy as np  # noqa: F401  (a formula uses it)
import pandas as pd
import pytest

import saestat
from saestat import (
    FayHerriot,
    NestedErrorEBLUP,
    PseudoEBLUP,
    TwoLevelModel,
    direct_estimates,
)
from saestat.simulation import (
    PPS,
    SRS,
    Estimator,
    NormalAreas,
)
from saestat.simulation._estimator import Fitter
from tests.helpers.support import close, ignoring, random_areas
from tests.simulation.support import (
    FIXED,
    SURVEY,
    UNEVEN,
    UNITS,
    VALUES,
    WEIGHTED,
    run,
)


def by_hand(estimator, data):
    """Return the function that a user would write for an Estimator."""
    model, options = estimator.model, {"area": "area", **estimator.options}
    if options.get("method") == "ht":
        options["pop_size"] = data.groupby("area").size()
    if model is direct_estimates:
        return lambda sample: model(sample, "y", **options)
    if model == FayHerriot.from_survey:
        options["covariates"] = data.groupby("area").agg({"x": "mean", "region": "first"})
    else:
        model, options = (
            model.from_formula,
            options | ({} if model is FayHerriot else {"census": data}),
        )
    return lambda sample: (
        model(estimator.formula, sample, **options)
        .fit(**estimator.fit)
        .get_prediction(**estimator.predict)
    )


def assert_same_as_by_hand(estimator, monkeypatch, data=UNITS, *, fits=1, n_rep=3, **keywords):
    calls, call = [], Fitter.__call__
    monkeypatch.setattr(Fitter, "__call__", lambda *args: calls.append(1) or call(*args))
    both = {"named": estimator, "by hand": by_hand(estimator, data)}
    with ignoring(saestat.DataWarning, saestat.InferenceWarning):
        study = run(both, data, keep=True, alpha=0.1, n_rep=n_rep, **keywords)
    kept = study.replicates().set_index("estimator")[VALUES]
    assert kept.notna().any().all() and len(calls) == fits
    close(kept.loc["named"], kept.loc["by hand"], rtol=2e-6)
    if study.params:
        pd.testing.assert_frame_equal(*study.params.values(), rtol=1e-5, atol=1e-7)


UNIT_CASES = [
    (Estimator(NestedErrorEBLUP, "y ~ np.log(x) + region"), {"design": SRS(40)}),
    (Estimator(NestedErrorEBLUP, "y ~ x", contextual="x", fit={"method": "ml"}), FIXED),
    (Estimator(NestedErrorEBLUP, "y ~ x", error_var="k2", fpc=False), {"design": UNEVEN}),
    (Estimator(NestedErrorEBLUP, "y ~ x", fit={"level": "area"}), {"design": UNEVEN}),
    (Estimator(NestedErrorEBLUP, "y ~ x", predict={"which": "synthetic"}), {}),
    (Estimator(PseudoEBLUP, "y ~ x", **WEIGHTED), {"design": PPS(6, "x")}),
    (Estimator(PseudoEBLUP, "y ~ x", **WEIGHTED, predict={"which": "greg"}), FIXED),
    (Estimator(TwoLevelModel, "y ~ x", re_cov="diagonal", predict={"which": "new_greg"}), {}),
    (Estimator(SURVEY, "y ~ x + region", method="srs"), {"design": SRS(50)}),
    (Estimator(SURVEY, "y ~ x", method="ht", **WEIGHTED), {"design": PPS(6, "x")}),
    (Estimator(SURVEY, "y ~ x", **WEIGHTED, predict={"interval": "t"}), {"design": PPS(6, "x")}),
    (
        Estimator(SURVEY, "y ~ 1", fit={"method": "fh"}, predict={"interval": "t"}),
        {"design": UNEVEN},
    ),
    (Estimator(direct_estimates, "y", method="ht", **WEIGHTED), {"design": SRS(30)}),
]


@pytest.mark.parametrize(("estimator", "keywords"), UNIT_CASES)
def test_arrays_give_the_numbers_of_the_public_classes(estimator, keywords, monkeypatch):
    assert_same_as_by_hand(estimator, monkeypatch, **keywords)


@pytest.mark.parametrize(
    ("method", "predict"),
    [
        ("reml", {"mse": "zero"}),
        ("reml", {"mse": "pretest", "pretest_alpha": 0.05}),
        ("reml_aml", {"mse": "pretest"}),
        ("pt", {}),
        ("ml", {"which": "synthetic"}),
        ("obp", {"interval": "t"}),
        pytest.param("hb", {}, marks=pytest.mark.slow),
    ],
)
def test_arrays_give_the_numbers_of_fay_herriot(method, predict, monkeypatch):
    areas = random_areas(1, m=14, unsampled=2).sample(frac=1, random_state=0)
    own = Estimator(FayHerriot, "y ~ x", sampling_var="v", fit={"method": method}, predict=predict)
    model = NormalAreas("x", 0.3, "v")
    assert_same_as_by_hand(own, monkeypatch, areas, design=None, model=model, n_rep=6)


@pytest.mark.parametrize(
    "estimator",
    [
        Estimator(NestedErrorEBLUP, "y ~ center(x)"),
        Estimator(NestedErrorEBLUP, "y ~ x", predict={"which": "direct"}),
        Estimator(PseudoEBLUP, "y ~ x", weights="k2"),
        Estimator(SURVEY, "y ~ x", smooth="pooled"),
    ],
)
def test_other_options_go_through_the_public_classes(estimator, monkeypatch):
    assert_same_as_by_hand(estimator, monkeypatch, n_rep=2, fits=3)


def test_estimators_share_a_fit_and_may_skip_the_mse(monkeypatch):
    calls, call = [], Fitter.__call__
    monkeypatch.setattr(Fitter, "__call__", lambda *args: calls.append(1) or call(*args))
    power = 2  # noqa: F841
    formula = "y ~ I(x**power)"
    both = {
        "with": Estimator(NestedErrorEBLUP, formula),
        "without": Estimator(NestedErrorEBLUP, formula, predict={"mse": False}),
    }
    table = run(both).table()
    assert len(calls) == 1 and table["rrmse"].nunique() == 1
    assert table["coverage"].isna().tolist() == [False, True]


def test_a_sample_that_the_classes_refuse_fails_on_the_array_route_too():
    rates = UNITS.assign(y=(UNITS["y"] > UNITS.groupby("area")["y"].transform("median")) * 1.0)
    own = Estimator(SURVEY, "y ~ x")
    with pytest.warns(saestat.ConvergenceWarning, match="sampling variance is zero"):
        study = run({"named": own, "by hand": by_hand(own, rates)}, rates, n_rep=8)
    named, other = (
        part[["replicate", "reason"]] for _, part in study.failures.groupby("estimator")
    )
    assert 0 < len(named) < 8 and named.to_numpy().tolist() == other.to_numpy().tolist()
