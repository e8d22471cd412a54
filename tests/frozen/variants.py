"""One small survey, and the variants of the ten models that are fitted to it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

import saestat
from saestat import datasets

SURVEY, CENSUS = datasets.make_survey(14, area_size=24, sample_size=8, n_unsampled=2, rng=5)
SURVEY["k2"], CENSUS["k2"] = 0.5 + SURVEY["rooms"] / 4, 0.5 + CENSUS["rooms"] / 4
# Clear area effects and a curve, so that the EBP and the spline are not fitted at a boundary.
for _frame in (SURVEY, CENSUS):
    _frame["income"] *= np.exp(0.3 * np.sin(2.0 * _frame["area"]))
    _frame["curved"] = _frame["score"] + 12 * np.sin(_frame["education"] / 2)
OUTSIDE = CENSUS[~CENSUS["income"].isin(SURVEY["income"])]

MEANS = CENSUS.groupby("area")[["urban", "education", "rooms", "k2"]].mean()
MEANS["N"] = CENSUS.groupby("area").size()
MEANS["region"] = CENSUS.groupby("area")["region"].first()
MEANS["education_var"] = 0.01 + 0.01 * (MEANS.index % 4)

# Direct estimates with spatially correlated effects; two areas have no sample.
_rng = np.random.default_rng(11)
AREAS = MEANS.assign(n=_rng.integers(5, 30, 14))
AREAS["v"] = 12 / AREAS["n"]
AREAS["y"] = 10 + AREAS["education"] + 1.5 * np.sin(AREAS.index.to_numpy() / 1.7)
AREAS["y"] += _rng.normal(0, np.sqrt(1 + AREAS["v"]))
AREAS["flat"] = 10 + AREAS["education"] + _rng.normal(0, np.sqrt(AREAS["v"]) / 2)
AREAS.loc[[4, 11], ["y", "flat", "v"]] = np.nan
AREAS["rate"], AREAS["rate_var"] = (AREAS["y"] - 10) / 30, AREAS["v"] / 900
AREAS["exact"] = AREAS["v"].mask(AREAS.index == 2, 0.0)
AREAS = AREAS.reset_index()
CHAIN = {k: [j for j in (k - 1, k + 1) if 1 <= j <= 14] for k in range(1, 15)}

REGION, SIZE = MEANS["region"], MEANS["N"]
# Tables for prediction: sampled areas with other covariates, and areas not seen before.
NEW_CENSUS = CENSUS[CENSUS["area"] <= 4].assign(area=lambda f: f["area"] + 12)
NEW_MEANS = MEANS.iloc[:4].reset_index().assign(area=lambda f: f["area"] + 12)
NEW_AREAS = AREAS.assign(education=AREAS["education"] + 0.5)


@dataclass
class Variant:
    """A model and the keywords of its fit. A `main` variant has every output frozen."""

    model: Callable
    new: object
    fit: dict = field(default_factory=dict)
    main: bool = False


def area(formula="y ~ education + urban", fit=None, main=False, **keywords):
    keywords = {"area": "area", "sampling_var": "v"} | keywords
    cls = saestat.SpatialFayHerriot if "neighbours" in keywords else saestat.FayHerriot
    new = NEW_AREAS if "neighbours" in keywords else NEW_MEANS
    return Variant(lambda: cls.from_formula(formula, AREAS, **keywords), new, fit or {}, main)


def from_survey(formula="score ~ education", main=False, **keywords):
    keywords = {"area": "area", "covariates": MEANS, "weights": "weight"} | keywords
    build = lambda: saestat.FayHerriot.from_survey(formula, SURVEY, **keywords)
    return Variant(build, NEW_MEANS, {}, main)


def unit(name, formula="score ~ education + rooms", fit=None, main=False, **keywords):
    keywords = {"area": "area"} | ({} if "pop_means" in keywords else {"census": CENSUS}) | keywords
    new = NEW_MEANS if "pop_means" in keywords else NEW_CENSUS
    build = lambda: getattr(saestat, name).from_formula(formula, SURVEY, **keywords)
    return Variant(build, new, fit or {}, main)


def by(method, **keywords):
    return {"method": method, **keywords}


def ebp(**keywords):
    return unit("EBP", "income ~ education + rooms", **keywords)


def nested(**keywords):
    return unit("NestedErrorEBLUP", **keywords)


def informative(**keywords):
    return unit("InformativeEBLUP", weights="weight", **keywords)


FH_METHODS = ["ml", "fh", "pr", "areml", "aml", "areml_yl", "aml_yl", "reml_aml", "pt", "pt_aml"]
RATE = {"formula": "rate ~ education", "sampling_var": "rate_var"}
TABLE = {"pop_means": MEANS, "pop_size": "N"}

VARIANTS = {
    "FayHerriot": area(main=True),
    **{f"FayHerriot.{method}": area(fit=by(method)) for method in [*FH_METHODS, "obp"]},
    **{
        f"FayHerriot.zero_{method}": area("flat ~ education", by(method))
        for method in ("reml", "reml_aml", "pt", "pt_aml")
    },
    "FayHerriot.wfq": area(fit={"self_benchmark": "wfq", "weights": "N"}),
    "FayHerriot.yrh": area(fit={"self_benchmark": "yrh", "weights": "N"}),
    "FayHerriot.estimated_var": area(sample_size="n", estimated_var=True, main=True),
    "FayHerriot.exact": area(sampling_var="exact", zero_var="exact"),
    "FayHerriot.log": area(transformation="log", main=True),
    "FayHerriot.log_naive": area(transformation="log", back_transform="naive"),
    "FayHerriot.logit": area(transformation="logit", **RATE),
    "FayHerriot.arcsine": area(
        "rate ~ education",
        sampling_var=None,
        transformation="arcsine",
        effective_size=9 * AREAS["N"],
    ),
    "FayHerriot.exog_var": area(exog_var={"education": "education_var"}, main=True),
    "FayHerriot.hb": area(fit=by("hb"), main=True),
    "FayHerriot.from_survey": from_survey(main=True),
    "FayHerriot.from_survey_gvf": from_survey(smooth="gvf"),
    "FayHerriot.from_survey_rate": from_survey(
        "I(income < 12000) ~ urban", transformation="arcsine"
    ),
    "SpatialFayHerriot": area(neighbours=CHAIN, main=True),
    "SpatialFayHerriot.ml": area(neighbours=CHAIN, fit=by("ml")),
    "SpatialFayHerriot.areml": area(neighbours=CHAIN, fit=by("areml")),
    "SpatialFayHerriot.log": area(neighbours=CHAIN, transformation="log"),
    "NestedErrorEBLUP": nested(main=True),
    **{f"NestedErrorEBLUP.{m}": nested(fit=by(m)) for m in ("ml", "henderson", "areml", "aml")},
    "NestedErrorEBLUP.obp": nested(fit=by("obp"), main=True),
    "NestedErrorEBLUP.area_level": nested(formula="income ~ urban", fit={"level": "area"}),
    "NestedErrorEBLUP.no_fpc": nested(pop_means=MEANS),
    "NestedErrorEBLUP.error_var": nested(error_var="k2", **TABLE),
    "NestedErrorEBLUP.contextual": nested(contextual=["education"]),
    "NestedErrorEBLUP.terms": nested(formula="score ~ center(education) + np.log(rooms) + region"),
    "PseudoEBLUP": unit("PseudoEBLUP", weights="weight", main=True),
    "PseudoEBLUP.reml": unit("PseudoEBLUP", weights="weight", fit=by("reml")),
    "TwoLevelModel": unit("TwoLevelModel", re_formula="education", main=True),
    "TwoLevelModel.diagonal_ml": unit(
        "TwoLevelModel", re_formula="education", re_cov="diagonal", fit=by("ml"), **TABLE
    ),
    "TwoLevelModel.weights": unit(
        "TwoLevelModel", re_formula="education", re_cov="diagonal", weights="weight"
    ),
    "EBP": ebp(main=True),
    "EBP.boxcox": ebp(transformation="boxcox", threshold=11000.0),
    "EBP.log_shift": ebp(transformation="log_shift"),
    "EBP.untransformed_ml": ebp(transformation=None, fit=by("ml")),
    "EBP.weights": ebp(weights="weight", census_weights="members"),
    "EBP.counts": ebp(census_counts="members"),
    "EBP.outside": ebp(census=OUTSIDE, census_includes_sample=False),
    "RobustEBLUP": unit("RobustEBLUP", main=True),
    "RobustEBLUP.reml": unit("RobustEBLUP", fit=by("reml"), k=2.0, error_var="k2", **TABLE),
    "MQuantile": unit("MQuantile", main=True),
    "MQuantile.no_fpc": unit("MQuantile", k=2.0, pop_means=MEANS),
    "InformativeEBLUP": informative(main=True),
    "InformativeEBLUP.p": informative(function="p", fit=by("ml")),
    "InformativeEBLUP.pfeffermann_sverchkov": informative(
        adjustment="pfeffermann_sverchkov", main=True
    ),
    "SplineEBLUP": unit("SplineEBLUP", "curved ~ education", spline="education", main=True),
    "SplineEBLUP.two_quadratic": unit(
        "SplineEBLUP",
        "curved ~ education + rooms",
        spline=["education", "rooms"],
        knots=3,
        degree=2,
        fit=by("ml"),
    ),
}
