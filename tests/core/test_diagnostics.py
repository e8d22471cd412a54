"""The checks of a fit, against other programs and dense versions."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import saestat
from saestat import FayHerriot, InputError, NestedErrorEBLUP, PseudoEBLUP, TwoLevelModel, datasets
from saestat._diagnostics import statistics as checks
from saestat.unit._linear import residuals as unit_checks
from tests.calibration.diagnostics_size_power import ring
from tests.helpers.support import close, fit, ignoring, random_areas, random_units


def area_fit(frame, formula="y ~ x", method=None, **keywords):
    model = FayHerriot.from_formula(formula, frame, sampling_var="v", area="area", **keywords)
    return fit(model, method)


def unit_fit(units, means, model=NestedErrorEBLUP, formula="y ~ x + z", **keywords):
    return fit(model.from_formula(formula, units, area="area", pop_means=means, **keywords))


def projection(x, v):
    w = np.linalg.inv(v)
    return w - w @ x @ np.linalg.solve(x.T @ w @ x, x.T @ w)


def unavailable(found):
    table = found.table
    lacking = table["note"].str.startswith("Not available")
    assert table.loc[lacking].drop(columns="note").isna().all(axis=None)
    assert np.isfinite(table["effect"]).equals(table["pvalue"].notna())
    assert table.loc[~lacking, "statistic"].notna().all()
    return set(table.index[lacking])


def test_milk_matches_metafor():
    # metafor 3.8.1: rstandard(), hatvalues() and shapiro.test() of the REML fit.
    milk = datasets.load_milk().assign(v=lambda frame: frame["se"] ** 2)
    found = area_fit(milk.rename(columns={"small_area": "area"}), "direct ~ C(major_area)")
    found = found.diagnostics()
    areas = found.areas.loc[[1, 11, 43]]
    close(areas["std_effect"], [0.651549634, -3.221784490, -0.475849591], 1e-6)
    close(areas["leverage"], [0.10663091472, 0.20308229101, 0.05257698236], 1e-6)
    close(found.table.at["Normality of area effects", "pvalue"], 0.005213718376, 1e-4)
    assert "area 11 lies furthest out" in str(found).replace("\n", " ")


def test_area_checks_match_dense_versions():
    frame = random_areas(3, unsampled=2)
    results, own = area_fit(frame), frame.dropna()
    found, y, d = results.diagnostics(), own["y"].to_numpy(), own["v"].to_numpy()
    x, w = sm.add_constant(own["x"].to_numpy()), 1 / (results.sigma2_v + d)
    plain = sm.WLS(y, x, w).fit()
    for k in (0, 7):
        keep = np.arange(len(y)) != k
        move = plain.params - sm.WLS(y[keep], x[keep], w[keep]).fit().params
        close(found.areas["cooks_distance"].iloc[k], move @ (x.T * w) @ x @ move / 2)
    close(found.areas["estimate"], results.predict().iloc[:-2])
    close(found.areas["direct"], y)
    assert found.residuals.index.equals(own.index)

    f = plain.fittedvalues
    wider = sm.WLS(y, np.column_stack([x, d, d * f, f * f]), w).fit()
    close(
        found.table.loc["Bias regression", ["statistic", "pvalue", "df"]],
        wider.compare_f_test(plain),
    )

    def deviance(a, c):
        v = np.diag(a + c * d)
        information = np.linalg.slogdet(x.T @ np.linalg.solve(v, x))[1]
        return np.linalg.slogdet(v)[1] + information + y @ projection(x, v) @ y

    free = optimize.minimize(lambda t: deviance(*t), [1, 1], bounds=[(1e-9, None)] * 2, tol=1e-13)
    ratio = deviance(results.sigma2_v, 1) - free.fun
    close(found.table.at["Goodness of fit", "statistic"], ratio, atol=1e-5)
    factor = re.search(r"([\d.]+) times", found.table.at["Goodness of fit", "note"])[1]
    close(factor, free.x[1], atol=0.01)


@pytest.mark.parametrize("kind", ["plain", "error_var", "slopes"])
def test_unit_checks_match_dense_versions(kind, monkeypatch):
    monkeypatch.setattr(unit_checks, "_CHUNK_CELLS", 40)
    units, means = random_units(4, slope=0.8 * (kind == "slopes"), unsampled=2)
    keywords = {"error_var": {"error_var": "k2"}, "slopes": {"model": TwoLevelModel}}.get(kind, {})
    results = unit_fit(units, means, **keywords)
    found, y = results.diagnostics(), units["y"].to_numpy()
    x, member = sm.add_constant(units[["x", "z"]].to_numpy()), pd.get_dummies(units["area"]) * 1.0
    member, z = member.to_numpy(), x[:, : len(results.cov_re)]
    k2 = units["k2"].to_numpy() if kind == "error_var" else np.ones(len(y))
    v = member @ member.T * (z @ results.cov_re.to_numpy() @ z.T) + results.sigma2_e * np.diag(k2)
    p, w = projection(x, v), np.linalg.inv(v)
    close(found.residuals, p @ y / np.sqrt(np.diag(p)), 1e-6)
    close(found.areas["std_effect"], y @ p @ member / np.sqrt(np.diag(member.T @ p @ member)), 1e-6)
    information = x.T @ w @ x
    close(
        found.areas["leverage"], np.diag(x @ np.linalg.solve(information, x.T @ w)) @ member, 1e-6
    )
    for k in (0, 1, 14):
        keep = member[:, k] == 0
        move = results.params - sm.GLS(y[keep], x[keep], v[np.ix_(keep, keep)]).fit().params
        close(found.areas["cooks_distance"].iloc[k], move @ information @ move / 3, 1e-6)

    fixed = np.column_stack([x, member, *([member * x[:, [1]]] if kind == "slopes" else [])])
    sums = []
    for design in (fixed, np.column_stack([fixed, (x @ results.params) ** 2])):
        scaled, target = design / np.sqrt(k2)[:, None], y / np.sqrt(k2)
        beta, _, rank, _ = np.linalg.lstsq(scaled, target, rcond=1e-10)
        sums.append(((target - scaled @ beta) ** 2).sum())
    close(found.table.at["Linearity", "statistic"], (sums[0] / sums[1] - 1) * (len(y) - rank), 1e-6)


def test_moment_tests_of_independent_values_are_scipys():
    values = np.random.default_rng(0).gamma(9, size=80)
    least = min(stats.skewtest(values).pvalue, stats.kurtosistest(values).pvalue)
    close(checks.moment_normality(values, 80, 80).pvalue, 2 * least)
    assert checks.moment_normality(np.tile([-1.0, 1], 3000), 6000, 6000).pvalue < 1e-10
    assert checks.normality(np.random.default_rng(0).gamma(9, size=6000)).pvalue < 1e-10


def test_morans_p_value_is_that_of_its_simulated_null():
    frame, w = random_areas(1, unsampled=3), ring(25)
    results, rng = area_fit(frame), np.random.default_rng(0)
    row = results.diagnostics(neighbours=w).table.loc["Moran's I"]
    own, w = frame.dropna(), w[:22, :22]
    root = 1 / np.sqrt(results.sigma2_v + own["v"].to_numpy())
    maker = projection(sm.add_constant(own["x"].to_numpy()) * root[:, None], np.eye(22))
    e = np.vstack([own["y"] * root, rng.normal(size=(40_000, 22))]) @ maker
    moran = 22 / w.sum() * (e @ w * e).sum(axis=1) / (e * e).sum(axis=1)
    close(row["statistic"], moran[0])
    close(row["pvalue"], (moran[1:] > moran[0]).mean(), atol=0.015)

    labelled = pd.DataFrame(ring(25), frame["area"], frame["area"]).sample(frac=1, random_state=0)
    close(results.diagnostics(neighbours=labelled).table.at["Moran's I", "pvalue"], row["pvalue"])
    assert "Moran's I" not in results.diagnostics().table.index
    everyone = area_fit(random_areas(1).assign(v=1.0)).diagnostics(neighbours=1 - np.eye(25))
    assert "Moran's I" in unavailable(everyone)


def test_r_squared_estimates_the_explained_share():
    frame = random_areas(0, m=3000)  # var(x) = 4 and A = 1
    close(area_fit(frame).diagnostics().table["statistic"].iloc[-1], 0.8, atol=0.03)
    assert area_fit(frame, "y ~ 1").diagnostics().table["statistic"].iloc[-1] == 0
    frame["x"] += np.random.default_rng(1).normal(size=3000)
    noisy = area_fit(frame.assign(c=1.0), exog_var={"x": "c"}).diagnostics()
    close(noisy.table["statistic"].iloc[-1], 0.8, atol=0.05)
    assert unavailable(noisy) == {"Goodness of fit", "Bias regression", "Largest Cook's distance"}
    row = unit_fit(*random_units(0, m=1500)).diagnostics().table.iloc[-1]  # 4 + 1 against 1
    close(row["statistic"], 5 / 6, atol=0.03)
    assert row["passed"] is pd.NA


@settings(max_examples=3)
@given(st.integers(0, 999), st.sampled_from([(1e-8, 0), (1e8, 0), (-1, 1e7)]))
def test_checks_ignore_units_and_order(seed, change):
    def moved(frame):
        frame = frame.sample(frac=1, random_state=0).assign(x=lambda f: 1e4 * f["x"] + 2000)
        return frame.assign(y=frame["y"] * change[0] + change[1]) if "y" in frame else frame

    units, means = random_units(seed)
    frame = random_areas(seed)
    pairs = [
        (area_fit(frame), area_fit(moved(frame).assign(v=frame["v"] * change[0] ** 2))),
        (
            unit_fit(units, means, PseudoEBLUP, weights="w"),
            unit_fit(
                moved(units).assign(w=units["w"] * 50), moved(means), PseudoEBLUP, weights="w"
            ),
        ),
    ]
    for first, second in pairs:
        first, second = first.diagnostics(), second.diagnostics()
        close(second.table["pvalue"], first.table["pvalue"], atol=2e-4)
        close(second.table["effect"], first.table["effect"], atol=5e-3)
        close(second.residuals.sort_index(), np.sign(change[0]) * first.residuals, atol=1e-5)


def test_tests_of_the_model_do_not_depend_on_the_method():
    frame = random_areas(2)
    tables = [area_fit(frame, method=name).diagnostics().table for name in ("reml", "pr", "hb")]
    for table in tables[1:]:
        close(table["pvalue"].drop("Coverage"), tables[0]["pvalue"].drop("Coverage"))


def test_what_cannot_be_computed_is_not_passed():
    assert unavailable(area_fit(random_areas(0).assign(v=0.2)).diagnostics()) == {"Goodness of fit"}
    few = area_fit(random_areas(0, m=3)).diagnostics()
    assert {"Normality of area effects", "Goodness of fit", "Bias regression"} <= unavailable(few)
    assert "not available" in str(few)

    units, means = random_units(0)
    assert unavailable(unit_fit(units, None).diagnostics()) == {
        "Coverage",
        "Covariate means",
        "R-squared of linking model",
    }
    flat = unit_fit(units.assign(w=3.0), means, PseudoEBLUP, "y ~ z", weights="w").diagnostics()
    assert unavailable(flat) == {"Linearity", "Covariate means", "Informative sampling"}
    assert "Informative sampling" not in unit_fit(units, means).diagnostics().table.index


def test_an_area_with_its_own_coefficient_has_no_residual():
    frame = random_areas(0)
    frame.loc[0, "region"] = "alone"
    found = area_fit(frame, "y ~ x + region").diagnostics()
    assert found.areas.iloc[0][["std_effect", "cooks_distance"]].isna().all()
    assert found.areas.iloc[1:].notna().all(axis=None)
    close(found.areas["leverage"].sum(), 5)
    assert not unavailable(found)


def test_zero_variances_keep_the_checks():
    frame = random_areas(0).assign(v=lambda f: 40 * f["v"])
    results = area_fit(frame)
    assert results.sigma2_v == 0
    assert "Goodness of fit" in results.diagnostics().failed
    close(results.diagnostics().areas["std_effect"], results.diagnostics().residuals)
    frame.loc[0, "v"] = 0
    assert not unavailable(area_fit(frame, zero_var="exact").diagnostics())
    units, means = random_units(0, sd_v=0)
    units["y"] -= (
        (units["y"] - 2 * units["x"] - units["z"]).groupby(units["area"]).transform("mean")
    )
    results = unit_fit(units, means)
    assert results.sigma2_v == 0
    assert results.diagnostics().areas["std_effect"].notna().all()


def test_covariate_means_name_the_covariate_and_skip_unlisted_areas():
    units, means = random_units(0, m=30)
    with ignoring(saestat.DataWarning):
        found = unit_fit(units, means.assign(x=means["x"] + 1).iloc[2:]).diagnostics()
    assert list(found.covariates.index) == ["x"]
    close(found.covariates["sample"], units.loc[units["area"] > 2, "x"].mean())
    assert "Covariate means" in found.failed
    assert "'x' disagree" in found.table.at["Covariate means", "note"]
    assert found.areas["estimate"].isna().sum() == 2


def test_weights_that_differ_only_between_areas_can_be_informative():
    units, means = random_units(0, m=40)
    level = (units["y"] - 2 * units["x"] - units["z"]).groupby(units["area"]).transform("mean")
    results = unit_fit(units.assign(w=np.exp(level / 3)), means, PseudoEBLUP, weights="w")
    assert "Informative sampling" in results.diagnostics().failed


def test_the_failures_that_matter_come_first():
    units, means = random_units(0, m=300, sizes=(10, 20))
    units["y"] += 0.03 * units["x"] ** 2
    checks = unit_fit(units, means.assign(x=means["x"] + 0.15)).diagnostics()
    assert "Linearity" in checks.failed and "Linearity" not in checks.matters
    assert "Covariate means" in checks.matters
    assert checks.table["effect"][checks.matters].is_monotonic_decreasing
    assert set(checks.table.index[checks.table["matters"].fillna(False)]) == set(checks.matters)
    text = str(checks)
    assert text.index("Covariate means") < text.index("Linearity") < text.index("Bias regression")
    assert text.count("FAILED (minor)") == len(checks.failed) - len(checks.matters)
    # Every estimate is off by 0.15 times the slope.
    results = unit_fit(units, means)
    moved = 0.15 * results.params["x"] * np.sqrt((1 / results.mse()).mean())
    close(checks.table.at["Covariate means", "effect"], moved, 0.15)


def test_printing_alpha_and_users_text():
    frame = random_areas(0).assign(area=lambda f: "<b>&_" + f["area"].astype(str))
    frame.loc[4, "y"] += 15
    results = area_fit(frame)
    found = results.diagnostics()
    assert list(found.table) == ["statistic", "df", "pvalue", "passed", "note", "effect", "matters"]
    assert "Normality of area effects" in found.failed
    assert str(found).count("FAILED") == len(found.failed)
    assert "'<b>&_5'" in str(found)
    assert "<b>" not in found._repr_html_() and "&lt;b&gt;&amp;_5" in found._repr_html_()
    assert r"\&\_5" in found.summary().as_latex()
    assert results.diagnostics(alpha=1e-30).failed == []
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    with pytest.raises(InputError, match="alpha must be"):
        results.diagnostics(0.95)
    with pytest.raises(TypeError, match="Did you mean 'neighbours'"):
        results.diagnostics(neighbors=ring(25))
    with pytest.raises(InputError, match="neighbours cannot apply"):
        unit_fit(*random_units(0)).diagnostics(neighbours=ring(15))


@pytest.mark.parametrize(
    ("name", "keywords", "normal"),
    [
        ("NestedErrorEBLUP", {}, True),
        ("PseudoEBLUP", {"weights": "weight"}, True),
        ("TwoLevelModel", {"re_formula": "education"}, True),
        ("EBP", {}, True),
        ("InformativeEBLUP", {"weights": "weight"}, True),
        ("SplineEBLUP", {"spline": "education"}, True),
        ("RobustEBLUP", {}, False),
        ("MQuantile", {}, False),
    ],
)
def test_every_unit_model_before_and_after_remove_data(name, keywords, normal):
    survey, census = datasets.make_survey(16, area_size=60, sample_size=10)
    with ignoring(saestat.InferenceWarning):
        model = getattr(saestat, name).from_formula(
            "income ~ education + rooms", survey, area="area", census=census, **keywords
        )
        results = fit(model)
    found = results.diagnostics()
    assert found.residuals.index.equals(survey.index)
    assert 0.8 < found.residuals.std() < 2.5
    lacking = {"Linearity", "Largest Cook's distance"} if name == "SplineEBLUP" else set()
    assert unavailable(found) == lacking if normal else "Bias regression" in unavailable(found)
    # Incomes are log-normal, which only EBP allows for.
    assert ("Normality of unit errors" in found.failed) == (normal and name != "EBP")
    results.remove_data()
    after = results.diagnostics()
    assert after.residuals is None
    assert "Normality of unit errors" in unavailable(after)
    left = after.table["pvalue"].dropna()
    close(left, found.table["pvalue"][left.index])


def test_spatial_effects_are_standardised_by_their_own_covariance():
    frame, w = random_areas(0, m=30, unsampled=2), ring(30)
    frame["y"] += 2 * np.sin(frame["area"] / 2.4)
    model = saestat.SpatialFayHerriot.from_formula("y ~ x", frame, sampling_var="v", neighbours=w)
    results, own = fit(model), frame.dropna()
    spread = np.linalg.inv(np.eye(30) - results.rho * w / 4)[:28]
    v = results.sigma2_v * spread @ spread.T + np.diag(own["v"])
    p = projection(sm.add_constant(own["x"].to_numpy()), v)
    close(results.diagnostics().residuals, p @ own["y"] / np.sqrt(np.diag(p)), 1e-6)
    with pytest.raises(InputError, match="neighbours cannot apply"):
        results.diagnostics(neighbours=w)
