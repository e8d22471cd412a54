"""The conditional AIC."""

import numpy as np
import pytest
from scipy import stats

import saestat
from saestat import FayHerriot, InputError, NestedErrorEBLUP, TwoLevelModel, datasets
from tests.calibration.diagnostics_size_power import ring
from tests.core.support import area_model, unit_model
from tests.helpers.support import close, fit, random_areas, random_units


@pytest.mark.parametrize(
    "method",
    [
        "reml",
        "pr",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("ml", "fh", "areml", "obp", "hb", "spatial")
        ),
    ],
)
def test_area_caic_counts_the_derivatives_of_refitted_estimates(method):
    frame = random_areas(1, m=13, a=3, unsampled=1)
    frame["y"] += 2 * np.sin(frame["area"] / 2)

    def refit(y):
        if method == "spatial":
            spatial = saestat.SpatialFayHerriot
            return fit(area_model("y ~ x", frame.assign(y=y), spatial, neighbours=ring(13)))
        return fit(area_model("y ~ x", frame.assign(y=y)), method)

    results, y, h = refit(frame["y"]), frame["y"].to_numpy(), 5e-3
    assert not results.singular
    df = sum(
        (refit(y + step).predict() - refit(y - step).predict()) @ step / (2 * h * h)
        for step in h * np.eye(13)[:12]
    )
    density = stats.norm.logpdf(y, results.predict(), np.sqrt(frame["v"]))[:12]
    close(results.caic, 2 * df - 2 * density.sum(), atol=2e-3)


def test_unit_caic_matches_lme4():
    # lme4 1.1.31 on the corn data: sum(hatvalues()) and the conditional log-likelihood.
    trace, loglike, n, p = 6.837843456, -154.4601979, 37, 3
    model = NestedErrorEBLUP.from_formula(
        "corn_ha ~ corn_px + soy_px", datasets.load_corn()[0], area="county"
    )
    results = model.fit()
    close(results.caic, 2 * ((n - p - 1) * (trace + 1) + p + 1) / (n - p - 2) - 2 * loglike)
    results.remove_data()
    close(results.caic, model.fit().caic)


@pytest.mark.parametrize("kind", ["error_var", "slopes", "spline"])
def test_unit_caic_matches_a_dense_version(kind):
    units = random_units(2, slope=0.8)[0]
    units["y"] += 2 * np.sin(2 * units["x"]) * (kind == "spline")
    make, keywords = {
        "error_var": (NestedErrorEBLUP, {"error_var": "k2"}),
        "slopes": (TwoLevelModel, {}),
        "spline": (saestat.SplineEBLUP, {"spline": "x"}),
    }[kind]
    results = fit(make.from_formula("y ~ x", units, area="area", **keywords), "ml")
    n, x = len(units), results.model.exog
    p, z = x.shape[1], x[:, : len(results.cov_re)]
    error = results.sigma2_e * (units["k2"].to_numpy() if kind == "error_var" else np.ones(n))
    same = np.equal.outer(*[units["area"].to_numpy()] * 2)
    v = same * (z @ results.cov_re.to_numpy() @ z.T) + np.diag(error)
    if kind == "spline":
        pieces = results.model.spline_basis(units).to_numpy()[:, p - 2 :]
        assert results.sigma2_spline["x"] > 0
        v += results.sigma2_spline["x"] * pieces @ pieces.T
    w = np.linalg.inv(v)
    trace = n - error @ np.diag(w - w @ x @ np.linalg.solve(x.T @ w @ x, x.T @ w))
    penalty = n * ((n - p - 1) * (trace + 1) + p + 1) / ((n - p) * (n - p - 2))
    loglike = stats.norm.logpdf(results.resid, 0, np.sqrt(error)).sum()
    close(results.caic, 2 * penalty - 2 * loglike, 1e-6)


def test_caic_of_a_transformed_response_is_on_the_original_scale():
    survey, census = datasets.make_survey(12, area_size=50, sample_size=8)
    ebp = fit(saestat.EBP.from_formula("income ~ rooms", survey, area="area", census=census))
    logs = np.log(survey["income"] + ebp.shift)
    linear = fit(NestedErrorEBLUP.from_formula("t ~ rooms", survey.assign(t=logs), area="area"))
    close(ebp.caic, linear.caic + 2 * logs.sum())


def test_caic_without_a_theory_is_an_error():
    frame = random_areas(0).assign(c=0.1)
    fits = [
        fit(area_model("y ~ x"), "pt"),
        fit(area_model("y ~ x", frame, exog_var={"x": "c"})),
        fit(unit_model("y ~ x"), level="area"),
        fit(unit_model("y ~ x"), "obp"),
        fit(unit_model("y ~ x", saestat.MQuantile)),
    ]
    for results in fits:
        with pytest.raises(InputError, match="caic|conditional AIC"):
            _ = results.caic


@pytest.mark.slow
@pytest.mark.parametrize("level", ["area", "unit"])
def test_caic_estimates_the_deviance_of_new_data_from_the_same_areas(level):
    rng, errors = np.random.default_rng(0), []
    area = np.arange(20) if level == "area" else np.repeat(np.arange(20), np.arange(20) % 6 + 1)
    x = np.column_stack([np.ones(len(area)), rng.normal(size=len(area))])
    d = np.geomspace(0.3, 3, 20) if level == "area" else np.ones(len(area))
    for _ in range(800):
        mean = x[:, 1] + rng.normal(size=20)[area]
        noise = np.sqrt(d) * rng.normal(size=len(d))
        y = mean + noise
        model = FayHerriot(y, x, sampling_var=d) if level == "area" else None
        results = fit(model or NestedErrorEBLUP(y, x, area=area))
        variance = d * getattr(results, "sigma2_e", 1)
        target = np.log(2 * np.pi * variance) + (d + (mean - results.fittedvalues) ** 2) / variance
        # The last term has mean zero, and takes out most of the noise.
        errors.append(results.caic - target.sum() - (noise**2 / d - 1).sum())
    # Vaida and Blanchard leave out the estimation of the variance ratio, about one parameter.
    allowed = 3 * stats.sem(errors)
    print(f"{level}: the bias of caic is {np.mean(errors):.2f} (se {stats.sem(errors):.2f})")
    assert -allowed - 2 * (level == "unit") < np.mean(errors) < allowed
