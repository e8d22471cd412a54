"""Each remedy that a check or a fit offers applies to that fit, and works when followed."""

import warnings

import numpy as np
import pandas as pd
import pytest

import saestat
from tests.calibration.diagnostics_size_power import ring
from tests.helpers.support import fit, ignoring, random_areas, random_units

ERRORS, WEIGHTS = "Normality of unit errors", "Informative sampling"
FITS = {
    "nested": ("NestedErrorEBLUP", {}),
    "error_var": ("NestedErrorEBLUP", {"error_var": "k2"}),
    "pseudo": ("PseudoEBLUP", {"weights": "w"}),
    "slopes": ("TwoLevelModel", {"re_formula": "x", "weights": "w"}),
    "informative": ("InformativeEBLUP", {"weights": "w"}),
    "spline": ("SplineEBLUP", {"spline": "x"}),
    "ebp": ("EBP", {"transformation": None}),
    "weighted ebp": ("EBP", {"transformation": None, "weights": "w"}),
    "robust": ("RobustEBLUP", {}),
}


@pytest.fixture(scope="module")
def census():
    rng, area = np.random.default_rng(0), np.repeat(np.arange(40), 60)
    x, e, noise = rng.normal(size=(3, len(area)))
    frame = pd.DataFrame({"area": area, "x": x, "e": e, "k2": 1.0, "w": 4 * np.exp(0.2 * noise)})
    return frame.assign(y=10 + x + rng.normal(size=40)[area] + e)


def build(name, census, formula="y ~ x", **changes):
    model, keywords = FITS[name]
    sample = census.groupby("area").head(15)
    with ignoring(saestat.DataWarning, saestat.InferenceWarning):
        return getattr(saestat, model).from_formula(
            formula, sample, area="area", census=census, **keywords | changes
        )


def checked(*args, **keywords):
    with ignoring(saestat.InferenceWarning):
        return fit(build(*args, **keywords)).diagnostics()


def advice(checks, name):
    assert name in checks.failed
    return checks.table.at[name, "note"]


@pytest.mark.parametrize(
    ("name", "offer", "follow", "changes"),
    [
        ("nested", "EBP with a census", "ebp", {"transformation": "log"}),
        ("pseudo", "EBP with weights=", "weighted ebp", {"transformation": "log"}),
        ("informative", "EBP with weights=", "weighted ebp", {"transformation": "log"}),
        ("ebp", "transformation='auto'", "ebp", {"transformation": "auto"}),
        ("weighted ebp", "errors='mixture'", "weighted ebp", {"errors": "mixture"}),
    ],
)
def test_skewed_errors(census, name, offer, follow, changes):
    skewed = census.assign(y=np.exp(census["y"] / 3))
    note = advice(checked(name, skewed), ERRORS)
    assert offer in note
    assert ("RobustEBLUP" in note) == (name == "nested")  # it takes no weights
    assert "ebp" not in name or "EBP" not in note
    assert ERRORS not in checked(follow, skewed, **changes).failed


@pytest.mark.parametrize("name", ["nested", "error_var", "slopes", "spline"])
def test_outliers(census, name):
    spoilt = census.assign(y=census["y"] + 40 * (census.index % 180 == 0))
    note = advice(checked(name, spoilt), ERRORS)
    assert "RobustEBLUP" in note and ("EBP" in note) == (name == "nested")
    truth = census.groupby("area")["y"].mean()
    with ignoring(saestat.InferenceWarning):
        before, after = (fit(build(k, spoilt)).predict() - truth for k in (name, "robust"))
    assert (after**2).mean() < (before**2).mean() / 2


@pytest.mark.parametrize("name", [k for k in FITS if k not in ("spline", "robust")])
def test_a_curve(census, name):
    curved = census.assign(y=census["y"] + 0.5 * census["x"] ** 2)
    note = advice(checked(name, curved), "Linearity")
    assert "square of a covariate" in note and ("SplineEBLUP" in note) == (name == "nested")
    assert "Linearity" not in checked(name, curved, "y ~ x + I(x**2)").matters
    if name == "nested":
        assert fit(build("spline", curved)).sigma2_e < 0.8 * fit(build(name, curved)).sigma2_e


@pytest.mark.parametrize("name", ["pseudo", "weighted ebp", "slopes"])
def test_only_a_fit_that_ignores_its_weights_is_told_so(census, name):
    checks = checked(name, census.assign(w=census["w"] * np.exp(0.3 * census["e"])))
    ignores = name == "slopes"
    assert ("ignores the weights" in advice(checks, WEIGHTS)) == ignores
    assert ("PseudoEBLUP" in advice(checks, WEIGHTS)) == ignores
    assert (WEIGHTS in checks.matters) == ignores


def test_weights_that_predict_the_area_effects(census):
    level = (census["y"] - census["x"] - census["e"] - 10) / 3
    level += 0.1 * np.random.default_rng(1).normal(size=40)[census["area"]]
    frame = census.assign(w=4 * np.exp(level), size=60 * np.exp(level))
    assert "log of the area's size" in advice(checked("pseudo", frame), WEIGHTS)
    assert WEIGHTS not in checked("pseudo", frame, "y ~ x + np.log(size)").failed


def test_a_diagonal_covariance_is_not_told_to_be_diagonal():
    units = random_units(0, sd_v=0)[0]
    units["y"] = 2 * units["x"] + units["k2"] - units["k2"].groupby(units["area"]).transform("mean")
    for kind in ("unstructured", "diagonal"):
        model = saestat.TwoLevelModel.from_formula("y ~ x", units, area="area", re_cov=kind)
        with pytest.warns(saestat.BoundaryWarning, match="smaller re_formula") as caught:
            model.fit()
        assert ("diagonal" in str(caught[0].message)) == (kind != "diagonal")


def test_zeros_under_a_small_shift(census):
    incomes = census.assign(y=np.exp(census["y"] / 2) * (census["e"] > -1.3))
    with pytest.warns(saestat.InferenceWarning, match="'auto' .and no shift. with errors='mix"):
        build("ebp", incomes, transformation="log", shift=1e-4).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        estimate = build("ebp", incomes, transformation="auto", errors="mixture").fit().predict()
    assert abs(estimate.mean() / incomes["y"].mean() - 1) < 0.1


def test_a_spatial_model_is_offered_only_where_it_takes_the_options():
    frame = random_areas(0, m=60).assign(n=10, wave=lambda f: np.sin(f["area"] / 3))
    frame["y"] += 3 * frame["wave"]

    def moran(formula, **keywords):
        model = saestat.FayHerriot.from_formula(formula, frame, sampling_var="v", **keywords)
        return fit(model).diagnostics(neighbours=ring(60))

    assert "SpatialFayHerriot" in advice(moran("y ~ x"), "Moran's I")
    for keywords in ({"estimated_var": True, "sample_size": "n"}, {"exog_var": {"x": "c"}}):
        frame["c"] = 0.1
        assert "Add a covariate that they share" in advice(moran("y ~ x", **keywords), "Moran's I")
        assert "Moran's I" not in moran("y ~ x + wave", **keywords).failed


def test_raw_variances_are_steadied_by_smoothing():
    rng, frame = np.random.default_rng(0), random_areas(0, m=400, a=0.3)
    frame["n"] = rng.integers(2, 9, 400)
    frame["y"] = frame["theta"] + np.sqrt(6 / frame["n"]) * rng.normal(size=400)
    frame["v"] = 6 / frame["n"] * rng.chisquare(frame["n"] - 1) / (frame["n"] - 1)

    def checks(variances):
        model = saestat.FayHerriot.from_formula("y ~ x", frame, sampling_var=variances)
        return fit(model).diagnostics()

    assert "smooth_variances()" in advice(checks("v"), "Goodness of fit")
    smoothed = saestat.smooth_variances(frame.assign(var=frame["v"]))["var"]
    assert "Goodness of fit" not in checks(smoothed).failed
