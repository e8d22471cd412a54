"""Error variances that are estimated, and the check that calls for them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from saestat import InferenceWarning, InputError, NestedErrorEBLUP, select
from tests.helpers.support import close, fit

CHECK = "Equal error variances"


def units(seed=0, m=30, n=10, spread=0.0, slope=0.0, df=np.inf):
    """A sample, its table of means, and the true model means."""
    rng, area = np.random.default_rng(seed), np.repeat(np.arange(m), n)
    frame = pd.DataFrame({"area": area, "x": rng.normal(size=m * n), "z": rng.normal(size=m * n)})
    sd = np.exp((slope * frame["x"] + spread * rng.normal(size=m)[area]) / 2)
    errors = rng.normal(size=m * n) if df == np.inf else rng.standard_t(df, m * n)
    truth = 0.5 * rng.normal(size=m)
    frame["y"] = frame["x"] + truth[area] + sd * errors
    return frame, pd.DataFrame({"area": np.arange(m), "x": 0.0, "z": 0.0}), truth


def model(frame, means, formula="y ~ x", **keywords):
    return NestedErrorEBLUP.from_formula(formula, frame, area="area", pop_means=means, **keywords)


def test_var_formula_is_the_dense_reml_fit():
    frame, means, _ = units(m=12, n=6, slope=0.8)
    x, y = np.column_stack([np.ones(72), frame["x"]]), frame["y"].to_numpy()
    same = frame[["area"]].to_numpy() == frame["area"].to_numpy()

    def deviance(point):
        v = np.diag(np.exp(x @ point[:2])) + np.exp(point[2]) * same
        solved = np.linalg.solve(v, np.column_stack([x, y]))
        gram, moment = x.T @ solved[:, :2], x.T @ solved[:, 2]
        rss = y @ solved[:, 2] - moment @ np.linalg.solve(gram, moment)
        return np.linalg.slogdet(v)[1] + np.linalg.slogdet(gram)[1] + rss

    point = optimize.minimize(deviance, np.zeros(3)).x
    results = fit(model(frame, means, var_formula="x"))
    close([*results.var_params, np.log(results.sigma2_v)], point, 0, 3e-3)
    known = fit(model(frame, means, error_var=np.exp(x @ results.var_params.to_numpy())))
    close(results.get_prediction().summary_frame(), known.get_prediction().summary_frame(), 1e-5)
    close(results.aic, known.aic + 2)


def test_random_variances_are_the_posterior_means():
    frame, means, _ = units(spread=0.8, n=15)
    results = fit(model(frame, means, "y ~ 1", random_var=True))
    squares = 14 * frame.groupby("area")[["y"]].var().to_numpy()
    logs = np.linspace(-4, 5, 400)
    likelihood = np.exp(-7 * logs - squares / 2 * np.exp(-logs))

    def joint(point):
        return likelihood * stats.norm.pdf(logs, point[0], np.exp(point[1]))

    point = optimize.minimize(lambda p: -np.log(joint(p).sum(axis=1)).sum() - p[1], [0, -1]).x
    close(results.error_variances, joint(point) @ np.exp(logs) / joint(point).sum(axis=1), 0.02)
    assert stats.spearmanr(results.mse(), results.error_variances)[0] > 0.99


def test_variances_that_go_with_the_means_warn_of_their_bias():
    frame, means, effects = units(m=80, n=8)
    truth = 3 * np.exp(0.6 * effects)
    frame["y"] = frame["x"] + np.random.default_rng(1).exponential(truth[frame["area"]])
    with pytest.warns(InferenceWarning, match="biases the estimates by about -0"):
        shrunk = fit(model(frame, means, random_var=True)).predict()
    remedy = fit(model(frame, means, var_formula="x")).predict()
    direct = (frame["y"] - frame["x"]).mean()
    assert shrunk.mean() < 0.92 * direct and abs(remedy.mean() / direct - 1) < 0.02


def test_the_options_survive_clusters_selection_and_saving():
    frame, means, _ = units(spread=0.5, slope=0.8)
    keywords = {"var_formula": "x", "random_var": True, "cluster": frame.index // 5}
    results = select(model(frame, means, "y ~ x + z", **keywords), "bic").results
    expected = fit(model(frame, means, **keywords))
    close(results.mse(), expected.mse(), 1e-5)
    assert (results.mse(method="bootstrap", n_boot=3, rng=0) > 0).all()
    results.remove_data()
    opened = pickle.loads(pickle.dumps(results))
    close(opened.conf_int(which="areas"), expected.conf_int(which="areas"), 1e-4)
    assert "SD of log variances" in str(opened.summary())


@pytest.mark.parametrize(
    ("fault", "words", "remedy"),
    [
        ({"spread": 1.0}, "random_var=True", {"random_var": True}),
        ({"slope": 0.8}, "var_formula=", {"var_formula": "x"}),
    ],
)
def test_the_check_finds_unequal_variances_and_its_remedy_passes(fault, words, remedy):
    frame, means, _ = units(**fault)
    checks = fit(model(frame, means)).diagnostics()
    assert CHECK in checks.matters and words in checks.table.at[CHECK, "note"]
    assert CHECK not in fit(model(frame, means, **remedy)).diagnostics().failed


@pytest.mark.slow
@pytest.mark.parametrize("design", [{}, {"m": 100, "n": 2}, {"df": 3}, {"m": 80, "n": 3, "df": 3}])
def test_the_check_keeps_its_size(design):
    tables = [fit(model(*units(seed, **design)[:2])).diagnostics() for seed in range(100)]
    share = np.mean([CHECK in table.failed for table in tables])
    print(design, share)
    assert share <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("world", "keywords"),
    [
        ({"spread": 1.0, "n": 8}, {"random_var": True}),
        ({"slope": 1.0, "n": 8}, {"var_formula": "x"}),
        ({"spread": 0.0, "n": 4}, {"random_var": True}),
    ],
)
# That warning is a test at three standard errors, which one of so many samples can fail by chance.
@pytest.mark.filterwarnings("ignore:The areas' variances go with their means")
def test_the_mse_is_the_true_error(world, keywords):
    sums = np.zeros(3)
    for seed in range(80):
        frame, means, truth = units(seed, m=50, **world)
        results, plain = fit(model(frame, means, **keywords)), fit(model(frame, means))
        squares = [((each.predict() - truth) ** 2).mean() for each in (results, plain)]
        sums += [results.mse().mean(), *squares]
    print(world, sums[0] / sums[1], sums[1] / sums[2])
    assert abs(sums[0] / sums[1] - 1) < 0.1 and sums[1] < 1.03 * sums[2]


def test_options_that_cannot_apply_are_refused():
    frame, means, _ = units()
    for keywords, message in (
        ({"var_formula": "1"}, "covariate"),
        ({"var_formula": "0 + x"}, "intercept"),
        ({"var_formula": "y ~ x"}, "no response"),
        ({"var_formula": "x + I(2 * x)"}, "collinear"),
        ({"random_var": True, "error_var": np.ones(300)}, "error_var"),
    ):
        with pytest.raises(InputError, match=message):
            model(frame, means, **keywords)
    with pytest.raises(InputError, match="obp"):
        model(frame, means, random_var=True).fit("obp")
    with pytest.raises(AttributeError, match="var_formula"):
        fit(model(frame, means)).var_params  # noqa: B018
