"""Fay-Herriot straight from a survey."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

from saestat import (
    DataWarning,
    FayHerriot,
    InferenceWarning,
    InputError,
    SurveyDesign,
    datasets,
    direct_estimates,
    smooth_variances,
)
from tests.area.fay_herriot.surveys import draw_survey, from_survey
from tests.helpers.support import close, fit


@pytest.fixture(scope="module")
def population():
    survey, census = datasets.make_survey(20, area_size=200)
    areas = census.groupby("area")[["urban", "score"]].mean()
    return survey, census, areas.assign(N=census.groupby("area").size())


@pytest.mark.parametrize(
    ("method", "smooth"), [("srs", None), ("ht", None), ("hajek", None), ("hajek", "gvf")]
)
def test_from_survey_is_the_chain_of_steps(population, method, smooth):
    survey, _, areas = population
    keywords = {"area": "area", "method": method, "weights": None if method == "srs" else "weight"}
    direct = direct_estimates(
        survey, "score", pop_size=areas["N"] if method == "ht" else None, **keywords
    )
    table = areas.join(smooth_variances(direct) if smooth else direct)
    by_hand = fit(
        FayHerriot.from_formula(
            "estimate ~ urban", table, sampling_var="var", sample_size="n", estimated_var=not smooth
        )
    )
    size = "N" if method == "ht" else None
    results = fit(
        FayHerriot.from_survey(
            "score ~ urban", survey, covariates=areas, pop_size=size, smooth=smooth, **keywords
        )
    )
    pd.testing.assert_frame_equal(
        *(r.get_prediction(interval="normal").summary_frame() for r in (results, by_hand))
    )
    assert ("g4" in results.mse_components()) == (smooth is None)
    close(results.predict(areas[::-1])[::-1], results.predict())
    assert results.model.endog_names == "score"
    if size:
        close(results.predict(total=True), results.predict() * areas["N"])


def test_weights_that_do_not_expand_to_the_population_warn(population):
    survey, _, areas = population
    with pytest.warns(DataWarning, match="expand to the population"):
        direct_estimates(
            survey,
            "score",
            area="area",
            weights=np.ones(len(survey)),
            method="ht",
            pop_size=areas["N"],
        )


def test_from_survey_for_rates_and_without_covariates(population):
    survey, _, areas = population
    line = 9000  # noqa: F841
    model = FayHerriot.from_survey(
        "I(~(income > line)) ~ urban",
        survey,
        area="area",
        covariates=areas,
        weights="weight",
        transformation="arcsine",
    )
    assert fit(model).predict().between(0, 1).all()
    assert len(fit(FayHerriot.from_survey("score ~ 1", survey, area="area")).predict()) == 16
    with pytest.raises(InputError, match="covariates="):
        FayHerriot.from_survey("score ~ urban", survey, area="area")
    with pytest.warns(DataWarning, match="left out"):
        FayHerriot.from_survey("score ~ urban", survey, area="area", covariates=areas[5:])


def table_of(model):
    return fit(model).get_prediction().summary_frame()


def test_unsmoothed_variances_warn_of_few_psus_and_of_skewness_only():
    survey, x, _ = draw_survey(0, psus=(4, 5), units=30)
    survey["y"] = np.random.default_rng(0).normal(size=len(survey))
    with pytest.warns(InferenceWarning, match="degrees of freedom.*smooth='auto'"):
        from_survey(survey, x)
    with pytest.warns(InferenceWarning, match="move with their estimates.*smooth='auto'"):
        from_survey(*draw_survey(0, psus=(40, 60))[:2])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        from_survey(survey, x, smooth="auto")
        from_survey(survey.assign(psu=survey.index), x)


def test_auto_counts_psus_rather_than_units():
    survey, x, _ = draw_survey(1, psus=(3, 9), weight_sd=0.5)
    # Twenty copies of each unit, as one PSU, hold nothing new.
    copies = survey.loc[survey.index.repeat(20)].reset_index(drop=True)
    once, copied = (table_of(from_survey(s, x, smooth="auto")) for s in (survey, copies))
    close(copied[["estimate", "direct_se"]], once[["estimate", "direct_se"]], 1e-6)


@pytest.mark.parametrize("transformation", [None, "log"])
def test_auto_does_not_trust_one_large_household(transformation):
    survey, x, _ = draw_survey(2, psus=(8, 12), units=2, icc=1.0)
    household = survey.iloc[[0] * 12].assign(y=400.0)
    survey = pd.concat([household, survey[survey["area"] > 0]], ignore_index=True)
    options = {"smooth": "auto", "transformation": transformation, "lonely_psu": "adjust"}
    table = table_of(from_survey(survey, x, **options))
    close(table["direct_se"][0], survey["y"][12:].std(), 0.15)
    assert table["sampled"].all() and table["estimate"][0] < 200


def test_auto_undoes_the_bias_of_variances_from_few_unequal_psus():
    survey, x, _ = draw_survey(3, areas=2000, psus=(3, 4), weight_sd=1.0)
    survey["y"] = np.random.default_rng(0).normal(size=len(survey))
    share = survey["w"] / survey.groupby("area")["w"].transform("sum")
    variance = table_of(from_survey(survey, x, smooth="auto"))["direct_se"] ** 2
    close((variance / (share**2).groupby(survey["area"]).sum()).mean(), 1, 0.07)


@pytest.mark.parametrize("smooth", [None, "auto", "deff"])
@pytest.mark.parametrize("transformation", ["log", "logit"])
@pytest.mark.parametrize("zero_var", ["raise", "unsampled"])
def test_areas_with_no_cases_are_kept(transformation, smooth, zero_var):
    survey, x, _ = draw_survey(4, 0.04)
    options = {"transformation": transformation, "smooth": smooth, "zero_var": zero_var}
    table = table_of(from_survey(survey, x, **options))
    assert table["sampled"].all() and (table["direct"] == 0).sum() > 15
    close(np.average(table["estimate"], weights=table["n"]), survey["y"].mean(), 0.05)


def test_no_message_advises_dropping_areas_with_no_cases():
    survey, x, _ = draw_survey(4, 0.04)
    with pytest.raises(InputError, match="smooth='auto'") as error:
        from_survey(survey, x)
    assert "unsampled" not in str(error.value)
    with pytest.warns(InferenceWarning, match="no cases.*biases.*smooth='auto'"):
        from_survey(survey, x, zero_var="unsampled")


def test_the_arcsine_shows_the_standard_errors_of_the_design():
    survey, x, _ = draw_survey(5, 0.3, psus=(4, 9), units=5, icc=0.2, weight_sd=0.3)
    direct = direct_estimates(survey, "y", area="area", weights="w", strata="area", psu="psu")
    for smooth in (None, "auto"):
        table = table_of(from_survey(survey, x, transformation="arcsine", smooth=smooth))
        close(table["direct_se"], direct["se"])
    with pytest.raises(InputError, match="smooth cannot apply"):
        from_survey(survey, x, transformation="arcsine", smooth="gvf")


def test_a_missing_income_is_neither_poor_nor_not_poor():
    survey, x, _ = draw_survey(6)
    survey.loc[::4, "y"] = np.nan
    with pytest.warns(DataWarning, match="missing values of 'y'"):
        table = table_of(from_survey(survey, x, "I(y < 70) ~ x", smooth="auto"))
    known = survey.dropna()
    close(table["direct"], (known["y"] < 70).groupby(known["area"]).mean())


@pytest.mark.parametrize("transformation", [None, "log"])
def test_auto_leaves_an_area_that_was_counted_in_full(transformation):
    survey, covariates, _ = draw_survey(7)
    drawn = survey.groupby("area")["y"].transform("size")
    survey["N"] = np.where(survey["area"] == 0, 1, 50) * drawn
    design = SurveyDesign(strata="area", fpc="N")
    options = {"smooth": "auto", "zero_var": "exact", "transformation": transformation}
    table = table_of(
        FayHerriot.from_survey(
            "y ~ x", survey, area="area", covariates=covariates, design=design, **options
        )
    )
    close([table["estimate"][0], table["se"][0]], [table["direct"][0], 0], atol=1e-8)


def test_a_term_may_share_its_name_with_a_table_of_the_caller():
    survey, x, _ = draw_survey(8)
    model = FayHerriot.from_survey("y ~ x", survey, area="area", covariates=x, smooth="auto")
    close(model.exog[:, 1], x["x"])


def test_an_untransformed_rate_warns_when_it_leaves_its_range():
    survey, x, _ = draw_survey(9, 0.1)
    survey["y"] &= survey["area"].map(x["x"]) > 0.3
    with pytest.warns(InferenceWarning, match="out of that range"):
        table_of(from_survey(survey, x, smooth="auto"))


def test_pop_size_serves_totals_and_regions_with_any_method(population):
    survey, census, areas = population
    areas = areas.assign(region=census.groupby("area")["region"].first(), N=areas.index * 10 + 200)
    keywords = {"area": "area", "weights": "weight", "region": "region", "smooth": "auto"}
    plain, sized = (
        fit(FayHerriot.from_survey("score ~ 1", survey, covariates=areas, pop_size=n, **keywords))
        for n in (None, "N")
    )
    close(sized.predict(total=True), plain.predict() * areas["N"])
    close(sized.predict(level="region"), plain.aggregate("region", "N").summary_frame()["estimate"])
    with pytest.raises(InputError, match="region needs covariates="):
        FayHerriot.from_survey("score ~ 1", survey, **keywords)


def test_the_variances_of_totals_are_not_pooled():
    rng, area = np.random.default_rng(0), np.repeat(np.arange(50), 15)
    sizes = pd.Series(np.exp(rng.normal(7, 1.2, 50))).rename_axis("area")
    survey = pd.DataFrame({"area": area, "w": sizes.to_numpy()[area] / 15})
    survey["y"] = 10 + 2 * rng.normal(size=50)[area] + 5 * rng.normal(size=len(area))
    keywords = {"area": "area", "design": SurveyDesign("w", strata="area")}
    totals = direct_estimates(survey, "y", statistic="total", **keywords)
    close(totals["sum_of_weights"], sizes)
    for method in ("auto", "pooled", "gvf"):
        with pytest.raises(InputError, match="it holds totals"):
            smooth_variances(totals, method)
    smooth = smooth_variances(totals, formula="np.log(sum_of_weights)")
    close(smooth["var"], sizes**2 * 25 / 15, 0.3)
    means = fit(FayHerriot.from_survey("y ~ 1", survey, smooth="auto", pop_size=sizes, **keywords))
    close(means.predict(total=True), means.predict() * sizes)


def test_regions_do_not_inflate_a_small_rate():
    area, ratios = np.repeat(np.arange(48), 25), []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        areas = pd.DataFrame({"area": range(48), "z": rng.normal(size=48)})
        areas["region"] = areas["area"] // 8
        effects = rng.normal(0, 0.3, 6)[areas["region"]] + rng.normal(0, 0.3, 48)
        rate = special.expit(-3.5 + 0.4 * areas["z"].to_numpy() + effects)
        survey = pd.DataFrame({"area": area, "y": rng.binomial(1, rate[area]), "w": 1.0})
        model = FayHerriot.from_survey(
            "y ~ z", survey, area="area", covariates=areas, weights="w", smooth="auto",
            transformation="logit", region="region",
        )  # fmt: skip
        ratios.append(fit(model).predict().mean() / survey["y"].mean())
    assert abs(np.mean(ratios) - 1) < 0.05
