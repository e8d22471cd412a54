"""The EBP against R's sae and emdi, and against a census's true incomes."""

import pandas as pd
import pytest

from saestat import (
    EBP,
    DataWarning,
    InferenceWarning,
)
from tests.helpers.support import close, ignoring
from tests.reference.support import expected, reference_data


def test_income_of_r_sae():
    values, cells = expected("income_ebp"), reference_data("income_nonsample_cells.csv")
    with ignoring(DataWarning):
        results = EBP.from_formula(
            "income ~ " + " + ".join(cells.columns[1:-1]),
            reference_data("income_sample.csv.gz"),
            area="prov",
            census=cells,
            census_counts="count",
            census_includes_sample=False,
            shift=3600,
            threshold=6477.484,
        ).fit()
    for name in ("params", "sigma2_v", "sigma2_e"):
        close(getattr(results, name), values[name], 1e-5)
    for name in ("head_count", "poverty_gap"):
        close(results.predict(indicator=name)[values["prov"]], values[name], 0, 0.003)


def eusilc(transformation):
    census = reference_data("eusilc_census.csv.gz")
    formula, survey = (
        "eqIncome ~ " + " + ".join(census.columns[2:]),
        reference_data("eusilc_sample.csv.gz"),
    )
    keywords = {
        "area": "district",
        "census": census,
        "threshold": 10885.33,
        "transformation": transformation,
    }
    return EBP.from_formula(formula, survey, **keywords).fit(), census


def test_the_default_log_warns_on_eusilc():
    with pytest.warns(InferenceWarning, match="mean is 2.121e.04 against 2.014e.04"):
        eusilc("log")[0].predict()


@pytest.mark.filterwarnings("ignore:Over the sampled units the model disagrees")
@pytest.mark.parametrize("transformation", ["log", "boxcox"])
def test_eusilc_of_r_emdi(transformation):
    values, results = expected("eusilc_ebp")[transformation], eusilc(transformation)[0]
    close(results.boxcox_lambda, values["lambda"] or 0, 0, 1e-3)
    ours = results.predict(
        indicator=["mean", "head_count", "poverty_gap", "gini"], n_draws=400
    ).loc[values["district"]]
    close(ours["mean"], values["mean"], 0.015)
    for name in ("head_count", "poverty_gap", "gini"):
        close(ours[name], values[name], 0, 0.012)


def test_the_ebp_is_nearer_the_true_incomes_than_ell_and_direct():
    results, census = eusilc("boxcox")
    income, by = census["eqIncome"], census["district"]
    for name, truth in (
        ("mean", income.groupby(by).mean()),
        ("head_count", (income < 10885.33).groupby(by).mean()),
    ):
        errors = pd.DataFrame(
            {
                which: results.predict(which=which, indicator=name) - truth
                for which in ("eblup", "ell", "direct")
            }
        )
        rmse = (errors.dropna() ** 2).mean() ** 0.5
        assert rmse["eblup"] < min(rmse["ell"], rmse["direct"])
