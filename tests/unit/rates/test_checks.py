"""The diagnostics of the models for rates, and the reliability of proportions."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from saestat import BinomialEBP, InputError, PoissonEBP
from saestat._report.reliability import by_nchs
from tests.helpers.support import close
from tests.unit.rates.worlds import fit_people, fit_table, people, table


def counts(seed, spread=0.0, bend=0.0, outlying=0.0):
    rng = np.random.default_rng(seed)
    area, x = np.repeat(np.arange(60), 12), rng.normal(size=720)
    effects = 0.4 * rng.normal(size=60) + outlying * (np.arange(60) < 3)
    eta = 0.5 + 0.4 * x + bend * x**2 + effects[area] + spread * rng.normal(size=720)
    return pd.DataFrame({"area": area, "x": x, "y": rng.poisson(np.exp(eta)), "row": range(720)})


def checks(data, formula="y ~ x", **keywords):
    return PoissonEBP.from_formula(formula, data, area="area", **keywords).fit().diagnostics(0.01)


@pytest.mark.parametrize("dispersion", ["normal", "gamma"])
def test_clean_counts_pass_and_have_normal_residuals(dispersion):
    clean = checks(counts(0), dispersion=dispersion)
    assert clean.matters == []
    assert stats.kstest(clean.residuals, "norm").pvalue > 0.01


def test_overdispersion_is_found_and_its_remedy_works():
    data = counts(0, spread=0.6)
    assert "Overdispersion" in checks(data).matters
    assert checks(data, cluster="row").matters == []


def test_a_missing_curve_fails_the_calibration():
    data = counts(0, bend=0.2)
    assert "Calibration" in checks(data).matters
    assert checks(data, "y ~ x + I(x**2)").matters == []


def test_outlying_areas_are_found():
    assert "Normality of area effects" in checks(counts(0, outlying=3)).failed


def test_sample_sizes_that_follow_the_rates_fail_the_bias_regression():
    rng = np.random.default_rng(0)
    n = rng.integers(10, 200, 80)
    data = pd.DataFrame({"y": rng.binomial(n, special.expit(1 - 0.6 * np.log(n))), "n": n})
    assert (
        "Bias regression"
        in BinomialEBP.from_formula("y ~ 1", data, trials="n").fit().diagnostics().matters
    )


@pytest.mark.slow
def test_a_binary_response_has_no_test_of_dispersion():
    results = fit_people(*people(np.random.default_rng(0), m=15), cluster="cluster")
    assert "0/1" in results.diagnostics().table.loc["Overdispersion", "note"]
    assert len(results.plot_diagnostics().axes) >= 3


@pytest.mark.parametrize(
    ("p", "size", "width", "flag"),
    [
        (0.01, 200, 0.04, "reliable"),
        (0.2, 31, 0.25, "reliable"),
        (0.2, 29, 0.25, "unreliable"),
        (0.5, 40, 0.30, "unreliable"),
        (0.04, 200, 0.06, "unreliable"),
        (0.96, 200, 0.06, "caution"),
        (np.nan, 100, np.nan, "unknown"),
    ],
)
def test_the_nchs_standard(p, size, width, flag):
    values = np.array([[p], [p * (1 - p) / size], [width]])
    assert by_nchs(*values, pd.RangeIndex(1)).values[0] == flag


def test_small_rates_are_flagged_by_their_intervals():
    data = table(np.random.default_rng(0), 0.01, n=(100, 300))
    results = fit_table(data)
    estimates = results.get_prediction()
    flags, by_cv = estimates.reliability(), estimates.reliability(rule="cv")
    assert (flags == "reliable").mean() > 0.8 and not (by_cv == "reliable").any()
    assert by_cv.equals(estimates.reliability((0.166, 0.333)))
    assert results.get_prediction(total=True).reliability().equals(flags)
    assert "NCHS" in estimates.summary(0.2).as_text()
    assert "NCHS" not in estimates.to_latex(rule="cv")
    close(estimates.to_csv().count(",reliable"), (flags == "reliable").sum())
    with pytest.raises(InputError, match="cv_thresholds"):
        estimates.reliability((0.1, 0.2), rule="nchs")
    with pytest.raises(InputError, match="needs proportions"):
        fit_table(data.assign(n=data["n"] / 1000), poisson=True).get_prediction().reliability(
            rule="nchs"
        )
