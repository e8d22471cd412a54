"""Penalised splines in the nested-error model."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.tools import numdiff

import saestat
from saestat import BoundaryWarning, InferenceWarning, InputError, NestedErrorEBLUP, SplineEBLUP
from tests.helpers.support import close, fit
from tests.unit.spline.support import CENSUS, SAMPLE, model, redraw, wave


@pytest.fixture(scope="module")
def results():
    return model(census=CENSUS).fit()


# From R's nlme 3.1-162, with Z the ten truncated lines and `all` a constant:
# lme(y ~ x + z, random = list(all = pdIdent(~ Z - 1), area = ~ 1), method = ...)
NLME = {
    "reml": {
        "variances": [0.394348833, 9.386488666, 1.027964040],
        "llf": -268.6752963,
        "params": [9.49202347, 4.46471423, 1.02279060],
        "bse": [0.6241874510, 1.1215685548, 0.0694448846],
        "fitted": [8.96227027, 10.99816592, 12.76724960],
    },
    "ml": {
        "variances": [0.384872586, 9.035090756, 1.011214546],
        "llf": -267.6380406,
        "params": [9.49836407, 4.45121023, 1.02281753],
        "bse": [0.6179107891, 1.1093169510, 0.0688614748],
        "fitted": [8.96236166, 10.99749982, 12.76626241],
    },
}


@pytest.mark.parametrize("method", NLME)
def test_fit_matches_nlme(method):
    results, theirs = model().fit(method), NLME[method]
    close(results.variance_components["estimate"], theirs["variances"], 1e-5)
    for name in ("llf", "params", "bse"):
        close(getattr(results, name), theirs[name], 1e-5)
    close(results.fittedvalues[:3], theirs["fitted"], 1e-6)


def test_quadratic_and_additive_splines_match_mgcv():
    # From R's mgcv 1.8-41: gam(y ~ x + z + ... + Z + s(area, bs = "re"), method = "REML"), with
    # an identity penalty in paraPen for each matrix of truncated powers.
    sample = SAMPLE.assign(y=SAMPLE["y"] + SAMPLE["z"] ** 2)
    square = model(sample, "y ~ x + z + I(z**2)", degree=2).fit()
    close(square.variance_components["estimate"], [0.418080407, 5.331036067, 0.986814784], 1e-5)
    close(square.fittedvalues[:3], [9.43277635, 11.06167450, 14.47230894], 1e-6)
    close(square.edf, [6.51365016], 1e-5)
    both = model(sample, spline=["x", "z"], knots={"x": 10, "z": 5}).fit()
    close(both.sigma2_spline, [9.166595106, 2.908198927], 1e-5)
    close([both.sigma2_v, both.sigma2_e], [0.427555465, 0.980276561], 1e-5)
    close(both.fittedvalues[:3], [9.67841454, 11.06134249, 14.14718858], 1e-6)
    close(both.edf, [8.43703321, 4.52909048], 1e-5)
    assert both.curve("z")["effect"].iloc[[0, 50, 100]].diff().diff().iloc[2] > 5
    with pytest.raises(InputError, match="one of the splines: 'x', 'z'"):
        both.curve()


class Dense:
    """The model of the whole census by its definition."""

    def __init__(self, results):
        self.x = np.column_stack([np.ones(len(CENSUS)), CENSUS[["x", "z"]]])
        self.pieces = np.maximum(self.x[:, 1:2] - results.model.knots["x"], 0)
        self.areas, self.s = pd.get_dummies(CENSUS["area"]).to_numpy(float), SAMPLE.index
        self.at = results.variance_components["estimate"].to_numpy()
        self.y, self.xs = SAMPLE["y"].to_numpy(), self.x[self.s]

    def cov(self, at, rows=slice(None)):
        areas, pieces = self.areas[rows], self.pieces[rows]
        return at[0] * areas @ areas.T + at[1] * pieces @ pieces.T + at[2] * np.eye(len(areas))

    def gls(self, at):
        left = np.linalg.solve(self.cov(at, self.s), self.xs).T
        return np.linalg.solve(left @ self.xs, left), left @ self.xs

    def restricted(self, at):
        (to_beta, information), v = self.gls(at), self.cov(at, self.s)
        value = stats.multivariate_normal.logpdf(self.y, self.xs @ to_beta @ self.y, v)
        return value - np.linalg.slogdet(information)[1] / 2

    def blup(self):
        """Return the estimates of the areas' means and their errors' covariance."""
        cov, mean = self.cov(self.at), (self.areas / self.areas.sum(axis=0)).T
        gain = mean @ cov[:, self.s] @ np.linalg.inv(self.cov(self.at, self.s))
        weights = gain + (mean @ self.x - gain @ self.xs) @ self.gls(self.at)[0]
        mean[:, self.s] -= weights
        return weights @ self.y, mean @ cov @ mean.T


def test_estimates_and_bootstrap_match_dense_formulas(results):
    estimate, cov = Dense(results).blup()
    close(results.predict(), estimate)
    close(results._prediction({}).predictor.mse_at_known_params(), np.diag(cov))
    # The bootstrap adds the small cost of estimating the variances.
    ratio = results.mse(n_boot=400, rng=0) / np.diag(cov)
    assert 0.98 < ratio.mean() < 1.12 and ratio.between(0.8, 1.35).all()
    whole = results.aggregate(n_boot=400, rng=0)
    close(whole.predicted_mean, estimate.mean())
    close(whole.mse, cov.mean(), 0.2)


def test_likelihood_and_standard_errors_match_dense_formulas(results):
    dense = Dense(results)
    hessian = numdiff.approx_hess(dense.at, dense.restricted, 1e-3 * dense.at)
    close(results.variance_components["se"], np.diag(np.linalg.inv(-hessian)) ** 0.5, 1e-4)
    beta, at = [9.0, 4.0, 1.2], [0.3, 5.0, 1.1]
    wanted = stats.multivariate_normal.logpdf(dense.y, dense.xs @ beta, dense.cov(at, dense.s))
    close(results.model.loglike([*beta, *at]), wanted)
    full = results.model.fit("ml")
    close(results.model.loglike(full.params), full.llf)


def test_curve_and_synthetic_estimates(results):
    curve = results.curve(at=SAMPLE["x"])
    rest = results.params["z"] * SAMPLE["z"] + results.random_effects[SAMPLE["area"]].to_numpy()
    close(curve["effect"], (results.fittedvalues - rest) - (results.fittedvalues - rest).mean())
    truth = wave(curve.index) - np.mean(wave(curve.index))
    assert (np.abs(curve["effect"] - truth) < 2 * curve["se"]).mean() > 0.9
    with pytest.warns(InferenceWarning, match="extrapolated at 9,"):
        results.curve(at=[3, 9])
    infinite = model(census=CENSUS, fpc=False).fit()
    close(
        infinite.predict() - infinite.predict(which="synthetic"), infinite.random_effects, atol=1e-9
    )


@pytest.mark.parametrize("degree", [1, 3])
def test_means_of_the_basis_stand_in_for_the_census(degree):
    results = model(census=CENSUS, degree=degree).fit()
    means = CENSUS.join(model(degree=degree).spline_basis(CENSUS)).groupby("area").mean()
    again = model(pop_means=means.assign(N=40), pop_size="N", degree=degree).fit()
    close(again.predict(), results.predict())
    close(results.predict(means), results.predict())
    close(results.predict(CENSUS[CENSUS["area"] > 19]), results.predict().loc[20:])
    close(model(census=CENSUS, degree=degree, pop_size=[40] * 24).fit().predict(), again.predict())
    with pytest.raises(InputError, match="mean of a function is not"):
        model(pop_means=means, knots=8, degree=degree)
    with pytest.raises(InputError, match="mean of a function is not"):
        results.predict(means[["x", "z"]])


def test_a_spline_in_an_area_level_covariate_needs_only_means():
    sample = SAMPLE.assign(y=SAMPLE["y"] + 3 * (SAMPLE["g"] - 3) ** 2)
    options = {"formula": "y ~ g + z", "spline": "g", "knots": [2, 3, 4], "fpc": False}
    census = CENSUS[CENSUS["area"] <= 21]
    from_means = fit(model(sample, pop_means=census.groupby("area").mean(), **options))
    close(from_means.predict(), fit(model(sample, census=census, **options)).predict())
    assert from_means.edf["g"] > 2


def test_default_knots_follow_the_distinct_values():
    assert len(model(knots=None).knots["x"]) == 35
    coarse = SAMPLE.assign(x=SAMPLE["x"].clip(1, 5).round())
    close(model(coarse, knots=None).knots["x"], [2, 3, 4])


def test_extrapolation_is_reported(results):
    moved = CENSUS.assign(x=CENSUS["x"] + 4 * (CENSUS["area"] == 23))
    with pytest.warns(InferenceWarning, match="outside the sample's range.* in area 23"):
        model(census=moved)
    moved = CENSUS.assign(x=CENSUS["x"].mask(CENSUS.index == 50, 60))
    with pytest.warns(InferenceWarning, match="in area 2\\."):
        results.predict(moved)


@settings(max_examples=4)
@given(st.integers(0, 999), st.sampled_from([1e-8, 1e8]), st.sampled_from([1, 3]))
def test_units_and_row_order_do_not_matter(seed, unit, degree):
    def changed(frame):
        frame = frame.assign(y=unit * (frame["y"] + 1e6), x=(frame["x"] + 2000) / unit)
        return frame.sample(frac=1, random_state=seed)

    results = model(census=CENSUS, degree=degree).fit()
    again = model(changed(SAMPLE), census=changed(CENSUS), degree=degree).fit()
    close(again.predict() / unit - 1e6, results.predict(), 1e-6)
    close(again.edf, results.edf, 1e-6)


def test_a_straight_line_gives_the_plain_model():
    sample, census = redraw(CENSUS, lambda x: x, np.random.default_rng(0))
    # Without any part along the spline's columns, the errors hold no curve at all.
    pieces = np.column_stack(
        [np.ones(len(sample)), sample[["x", "z"]], model().spline_basis(sample)]
    )
    curve = pieces @ np.linalg.lstsq(pieces, sample["y"], rcond=None)[0]
    sample = sample.assign(y=sample["y"] - curve + sample["x"])
    with pytest.warns(BoundaryWarning, match="spline in 'x' is estimated at zero"):
        results = model(sample, census=census).fit()
    plain = NestedErrorEBLUP.from_formula("y ~ x + z", sample, area="area", census=census).fit()
    close(results.predict(), plain.predict(), 1e-6)
    close([results.llf, results.edf["x"]], [plain.llf, 1])
    assert np.isnan(results.variance_components["se"].iloc[1])
    assert results.diagnostics().table["pvalue"].notna().any()


def test_adjusted_likelihood_keeps_the_area_variance_positive():
    within = SAMPLE["y"] - wave(SAMPLE["x"]) - SAMPLE["z"]
    flat = model(SAMPLE.assign(y=SAMPLE["y"] - within.groupby(SAMPLE["area"]).transform("mean")))
    with pytest.warns(BoundaryWarning, match="area variance is estimated at zero"):
        assert flat.fit().sigma2_v == 0
    assert flat.fit("areml").sigma2_v > 0


def test_arrays_and_saved_results(results):
    exog = SAMPLE[["x", "z"]].assign(const=1.0)
    arrays = SplineEBLUP(
        SAMPLE["y"], exog, area=SAMPLE["area"], spline="x", knots=10, census=CENSUS
    )
    close(arrays.fit().predict(), results.predict())
    file, few = io.BytesIO(), {"n_boot": 5, "rng": 0}
    results.save(file, remove_data=True)
    assert SAMPLE["y"].to_numpy()[7].tobytes() not in file.getvalue()
    for again in (pickle.loads(file.getvalue()), copy.deepcopy(results)):
        close(again.mse(**few), results.mse(**few), 1e-12)
        close(again.predict(CENSUS), results.predict(), 1e-12)
        close(again.curve(), results.curve(), 1e-12)
        assert str(again.summary()) == str(results.summary())
        assert again.diagnostics().table["statistic"].notna().any()


def test_other_resampling(results):
    few = {"n_boot": 40, "rng": 0}
    table = results.get_prediction(**few).summary_frame()
    assert 0.8 < (results.mse(method="double_bootstrap", **few) / table["mse"]).mean() < 1.3
    assert (results.mse(which="synthetic", **few) > table["mse"]).iloc[:-3].mean() > 0.9
    ends = results.conf_int(0.1, which="areas", method="bootstrap", **few)
    assert 0.85 < ((ends[1] - ends[0]) / (2 * 1.645 * table["se"])).mean() < 1.25
    close(results.benchmark(target=10.5, **few).predicted_mean.mean(), 10.5)


def test_checks_selection_and_plots(results):
    plain = fit(NestedErrorEBLUP.from_formula("y ~ x + z", SAMPLE, area="area", census=CENSUS))
    assert results.aic < plain.aic - 50
    assert results.diagnostics().table["pvalue"].min() > 0.001
    wide = SAMPLE.join(results.model.spline_basis(SAMPLE).set_axis(list("ABDEFGHJKL"), axis=1))
    fixed = NestedErrorEBLUP.from_formula(
        "y ~ x + z + " + "+".join("ABDEFGHJKL"), wide, area="area"
    )
    close(results.test_area_effects().pvalue, fixed.fit().test_area_effects().pvalue, 1e-6)
    larger = model(formula="y ~ g + x + z", census=CENSUS)
    close(saestat.select(larger, "bic").results.predict(), results.predict())
    assert results.caic < plain.caic - 50
    pyplot = pytest.importorskip("matplotlib.pyplot")
    assert results.plot_diagnostics().axes and results.plot_estimates(n_boot=10, rng=0).axes
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.mse(method="analytic"), "choose from 'bootstrap'"),
        (lambda r: r.mse(method="jackknife"), "choose from 'bootstrap'"),
        (lambda r: r.aggregate(mse="analytic"), "choose from 'bootstrap'"),
        (lambda r: r.mse_components(), "no analytic terms"),
        (lambda r: r.predict(which="greg"), "choose from 'eblup'"),
        (lambda r: r.test_contextual(), "needs a linear model"),
        (lambda r: r.test_area_effects("bootstrap"), "choose from 'f'"),
        (lambda r: model(SAMPLE[SAMPLE["area"] < 4], "y ~ x").fit("areml"), "more sampled areas"),
        (lambda r: r.model.fit("henderson"), "choose from 'reml'"),
        (lambda r: model().fit().predict(), "need population data"),
        (lambda r: model(spline=None), "must name the term"),
        (lambda r: model(spline="g"), "not a term of the model"),
        (lambda r: model(spline=["x", "x"]), "twice"),
        (lambda r: model(formula="y ~ I(x > 3)", spline="I(x > 3)"), "distinct values"),
        (lambda r: model(degree=4), "1, 2 or 3"),
        (lambda r: model(knots=500), "not 500"),
        (lambda r: model(knots=160), "Use fewer knots"),
        (lambda r: model(knots=[1, 7]), "strictly between"),
        (lambda r: model(knots={"z": 3}), "which spline does not"),
        (lambda r: model(spline=["x", "z"], knots=[1, 2]), "in a dict"),
        (lambda r: model(formula="y ~ x + I(abs(x - 3))", knots=[3]), "already fits any curve"),
        (lambda r: model(census=CENSUS, pop_means=CENSUS), "not both"),
    ],
)
def test_what_cannot_apply_is_refused(results, call, message):
    with pytest.raises(InputError, match=message):
        call(results)
