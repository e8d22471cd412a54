"""Fits side by side."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary import Summary

from saestat import EBP, InferenceWarning, InputError, compare, datasets
from tests.helpers.reporting import fay_herriot, nested_error
from tests.helpers.support import close, fit, random_units
from tests.report.support import AREAS, numbers, table_widths


def test_compare_holds_each_fits_numbers():
    small, large = fay_herriot(AREAS, method="ml"), fay_herriot(AREAS, "y ~ z + x", method="ml")
    table = compare([small, large], names=["small", "large"])
    assert isinstance(table, Summary)
    assert table.comparable
    assert list(table.params.index) == ["Intercept", "x", "z"]
    assert np.isnan(table.params.loc["z", "small"])
    for name, results in ("small", small), ("large", large):
        for part in "params", "bse", "pvalues":
            expected = getattr(results, part)
            close(getattr(table, part)[name][expected.index], expected)
        cv = 100 * results.get_prediction().summary_frame()["cv"].mean()
        criteria = results.llf, results.aic, results.bic, results.caic
        close(table.statistics[name], [30, 30, *criteria, cv])
    close(numbers(table, "x"), [small.params["x"], large.params["x"]], atol=5e-5)
    close(numbers(table, "sigma2_v"), [small.sigma2_v, large.sigma2_v], atol=5e-5)
    close(numbers(table, "BIC"), [small.bic, large.bic], atol=5e-4)
    written = pd.read_csv(io.StringIO(table.as_csv()), index_col=[0, 1])
    close(written.loc["bse"], table.bse)
    assert len(table_widths(table)) == 1


def test_stars_follow_their_levels():
    results = fay_herriot(AREAS, "y ~ x + z")
    p, shown = results.pvalues["z"], f"{results.params['z']:.4f}"
    assert 0.01 < p < 0.9
    assert shown + "** " in str(compare([results], stars=(p * 1.1, p * 1.05, p * 0.95)))
    assert "*" not in str(compare([results], stars=False))
    assert f"{results.params['x']:.4f}***" in str(compare([results]))


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"formula": "y ~ x + z"}, "different fixed effects"),
        ({"formula": "y ~ z"}, "different fixed effects"),
        ({"frame": AREAS.assign(x=10 * AREAS.x)}, "different fixed effects"),
        ({"method": "ml"}, "one is a REML likelihood"),
        ({"frame": AREAS[1:]}, "different rows"),
        ({"frame": AREAS.assign(y=AREAS.theta)}, "different responses"),
        ({"transformation": "log"}, "different transformations"),
    ],
)
def test_likelihoods_that_cannot_be_compared(changes, reason):
    fits = {"a": fay_herriot(AREAS), "b": fay_herriot(**{"frame": AREAS} | changes)}
    with pytest.warns(InferenceWarning, match=f"'a' and 'b'.*{reason}") as caught:
        table = compare(fits)
    assert len(caught) == 1
    assert not table.comparable
    assert reason in " ".join(str(table).split())
    assert reason in table.as_csv()


def test_the_same_likelihood_in_another_guise_is_comparable():
    recoded = AREAS.sample(frac=1, random_state=0).assign(u=AREAS.x - 5, w=AREAS.y)
    fits = [
        fay_herriot(AREAS, "y ~ x + region"),
        fay_herriot(recoded, "w ~ C(region, Treatment('b')) + u"),
    ]
    assert compare(fits).comparable
    close(fits[0].llf, fits[1].llf)


def test_compare_works_without_the_records():
    units, means = random_units(0)
    fits = [nested_error(units, means, formula) for formula in ("y ~ x", "y ~ x", "y ~ x + z")]
    fits[1].remove_data()
    assert compare(fits[:2]).comparable
    with pytest.warns(InferenceWarning, match="fixed effects"):
        compare(fits[1:])


def test_a_likelihood_with_its_jacobian_compares_across_transformations():
    survey, census = datasets.make_survey(12, area_size=30, sample_size=8, n_unsampled=0)
    fits = {
        str(name): fit(
            EBP.from_formula(
                "income ~ rooms", survey, area="area", census=census, transformation=name
            ),
            "ml",
        )
        for name in ("log", None)
    }
    table = compare(fits)
    assert table.comparable
    assert "pass get_prediction()" in " ".join(str(table).split())
    # On the scale of the logarithms they would differ by a factor of over ten.
    close(*table.statistics.loc["AIC"], rtol=0.1)
    close(*table.statistics.loc["Conditional AIC"], rtol=0.1)


def test_estimates_bring_their_own_cvs_and_remarks_name_their_fits():
    results = fay_herriot(AREAS)
    boot = results.get_prediction(mse="bootstrap", n_boot=20, rng=1)
    table = compare({"a": results, "b": boot, "c": results.aggregate("region", "size")})
    close(table.statistics.loc["Mean CV (%)", "b"], 100 * boot.summary_frame()["cv"].mean())
    assert "over different areas" in str(table)
    flat = fay_herriot(AREAS.assign(v=100.0), method="pr")
    assert "boundary: flat." in compare({"flat": flat}).extra_txt
    assert "does not maximise the likelihood shown: flat." in compare({"flat": flat}).extra_txt


def test_compare_refuses_bad_input():
    results = fay_herriot(AREAS)
    for args, keywords, message in [
        ((results,), {}, "a list or a dict"),
        (([],), {}, "a list or a dict"),
        (([results, results.model],), {}, "Call fit"),
        (([smf.ols("y ~ x", AREAS).fit()],), {}, "summary_col"),
        (([results, results], ["a", "a"]), {}, "2 different names"),
        (([results, results], "ab"), {}, "2 different names"),
        (({"a": results}, ["b"]), {}, "cannot apply"),
        (([results],), {"stars": 0.05}, "stars"),
        (([results],), {"stars": [5]}, "stars"),
    ]:
        with pytest.raises(InputError, match=message):
            compare(*args, **keywords)
