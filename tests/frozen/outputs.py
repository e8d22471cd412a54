"""Every frozen output, as a function without arguments, by group and name."""

import contextlib
import pickle
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import saestat
from saestat import simulation

from .variants import AREAS, CENSUS, REGION, SIZE, SURVEY, VARIANTS

FIXTURES = Path(__file__).parents[1] / "fixtures"
DRAWN = {"n_boot": 4, "rng": 1}
NORMAL = {"interval": "normal"}  # the default of the release
INTERVAL = {"n_boot": 40, "rng": 2}
FIT = "params bse llf nobs method converged singular variance_components".split()  # noqa: SIM905
MORE = """pvalues aic bic caic df_model df_resid sigma2_v sigma2_e cov_re gamma random_effects rho
    boxcox_lambda shift threshold area_orders edf sigma2_spline resid fittedvalues""".split()  # noqa: SIM905


def attributes(results, names):
    values = {}
    for name in names:
        with contextlib.suppress(AttributeError, saestat.InputError):
            value = getattr(results, name)
            values[name] = value[:14] if name in ("resid", "fittedvalues") else value
    return values


def bare(values):
    """Leave out the labels, which `get_prediction` pins."""
    return np.asarray(values)


def mse(results, method, **keywords):
    drawn = DRAWN if "bootstrap" in method else {}
    return bare(results.mse(method=method, **drawn, **keywords))


def default_mse(results):
    """The keywords that make the default MSE repeatable."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results.mse(method="analytic")
    except saestat.InputError:
        return {"mse": "bootstrap", **DRAWN}
    return {}


def released(results, *exog, **keywords):
    """The table with the release's default interval."""
    return results.get_prediction(*exog, **NORMAL, **keywords)


def summed(method, *args):
    """Seed a sum over areas where it has no analytic MSE."""
    try:
        return method(*args, mse="analytic", **NORMAL)
    except saestat.InputError:
        return method(*args, **DRAWN, **NORMAL)


def ends(estimates):
    return estimates.summary_frame()[["estimate", "mse", "ci_lower", "ci_upper"]]


def selected(model, *args, **keywords):
    choice = saestat.select(model, *args, **keywords)
    return {"formula": choice.formula, "path": choice.path, "params": choice.results.params}


def every_variant(variant):
    return {
        "predict": lambda r: r.predict(),
        "summary": lambda r: r.summary().as_text(),
        "new_areas": lambda r: ends(released(r, variant.new, **default_mse(r))),
        "mse_components": lambda r: r.mse_components(),
        **{f"mse.{m}": partial(mse, method=m) for m in ("analytic", "bootstrap", "jackknife")},
    }


MAIN = {
    "attributes": lambda r: attributes(r, MORE),
    "get_prediction": lambda r: released(r, **default_mse(r)),
    "published": lambda r: released(r, **default_mse(r)).summary().as_text(),
    "total": lambda r: ends(released(r, total=True, **default_mse(r))),
    "synthetic": lambda r: ends(released(r, which="synthetic", **default_mse(r))),
    "direct": lambda r: ends(released(r, which="direct")),
    "mse.double_bootstrap": partial(mse, method="double_bootstrap"),
    "conf_int.params": lambda r: r.conf_int(0.1),
    "conf_int.bootstrap": lambda r: r.conf_int(0.2, which="areas", method="bootstrap", **INTERVAL),
    "diagnostics": lambda r: r.diagnostics().table,
    "diagnostics.summary": lambda r: str(r.diagnostics().summary()),
    "test_area_effects": lambda r: r.test_area_effects(),
    "aggregate": lambda r: summed(r.aggregate, REGION, SIZE),
    "benchmark.difference": lambda r: ends(summed(r.benchmark, SIZE)),
    "benchmark.ratio": lambda r: ends(
        r.benchmark(SIZE, method="ratio", by=REGION, **DRAWN, **NORMAL)
    ),
}
BASIC = {
    "benchmark.optimal": lambda r: ends(r.benchmark(SIZE, method="optimal", **DRAWN, **NORMAL)),
    "benchmark.target": lambda r: ends(
        r.benchmark(SIZE, r.predict().mean(), target_var=0.1, **NORMAL)
    ),
    "test_area_effects.bootstrap": lambda r: r.test_area_effects("bootstrap", **INTERVAL),
    "select.aic": lambda r: selected(r.model),
    "select.bic": lambda r: selected(r.model, "bic", search="exhaustive"),
    "select.caic": lambda r: selected(r.model, "caic"),
    "select.fence": lambda r: selected(r.model, "fence", n_boot=10, rng=3),
}
FAY_HERRIOT = {
    **{f"mse.{m}": partial(mse, method=m) for m in ("zero", "pretest", "conditional")},
    "conf_int.t": lambda r: bare(r.conf_int(which="areas", method="t")),
}
LINEAR = {
    "greg": lambda r: ends(released(r, which="greg")),
    "new_greg": lambda r: ends(released(r, which="new_greg")),
    "mse.moments": partial(mse, method="double_bootstrap", distribution="moments"),
    "test_contextual": lambda r: r.test_contextual(),
}
INDICATORS = ["head_count", "poverty_gap", "poverty_severity", "gini", "quintile_share", 0.25]
POVERTY = {
    "indicators": lambda r: r.predict(indicator=INDICATORS, n_draws=5),
    "indicators.mse": lambda r: r.mse(indicator=["head_count", "gini"], n_draws=3, **DRAWN),
    "ell": lambda r: ends(released(r, which="ell", indicator="head_count", **DRAWN)),
}
ROBUST = {
    "bias_correction": lambda r: ends(released(r, bias_correction=True, **DRAWN)),
    "bias_correction.inf": lambda r: bare(r.predict(bias_correction=np.inf)),
    "mse.genuine": partial(mse, method="bootstrap", outliers="genuine"),
    "mse.normal": partial(mse, method="bootstrap", distribution="normal"),
}
# Further outputs of the variants whose names start so, or, with a final "$", are so.
SPECIAL = {
    "FayHerriot": FAY_HERRIOT,
    "FayHerriot$": BASIC,
    "FayHerriot.logit$": {
        "benchmark": lambda r: ends(r.benchmark(SIZE, None, "logit", **DRAWN, **NORMAL))
    },
    "SpatialFayHerriot$": {"select.aic": BASIC["select.aic"]},
    "NestedErrorEBLUP$": BASIC | LINEAR,
    "PseudoEBLUP$": LINEAR,
    "TwoLevelModel$": LINEAR | {"select.aic": BASIC["select.aic"]},
    "TwoLevelModel.weights$": LINEAR,
    "EBP": POVERTY,
    "EBP$": {
        "several": lambda r: released(r, indicator=["mean", "head_count"], **DRAWN),
        "function": lambda r: r.predict(indicator={"sd": np.std}, n_draws=5, rng=4),
        "direct.indicators": lambda r: r.predict(which="direct", indicator=INDICATORS),
        "monte_carlo_se": lambda r: r.monte_carlo_se(indicator="median", n_draws=5),
        "aggregate.head_count": lambda r: r.aggregate(
            REGION, indicator="head_count", **DRAWN, **NORMAL
        ),
        "mse.residual": partial(mse, method="bootstrap", distribution="residual"),
    },
    "RobustEBLUP": ROBUST,
    "RobustEBLUP$": {"huber_weights": lambda r: bare(r.huber_weights)},
    "MQuantile": ROBUST,
    "MQuantile$": {"params_at": lambda r: r.params_at([0.25, 0.75])},
    "InformativeEBLUP$": {
        "test_informative": lambda r: r.test_informative(),
        "compare_functions": lambda r: r.compare_functions(),
    },
    "SplineEBLUP$": {"curve": lambda r: r.curve(at=[3.0, 8.0, 15.0])},
}


@cache
def fitted(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return VARIANTS[name].model().fit(**VARIANTS[name].fit)


def of_variant(name):
    variant = VARIANTS[name]
    outputs = every_variant(variant) | (MAIN if variant.main else {})
    for start, more in SPECIAL.items():
        outputs |= more if f"{name}$".startswith(start) else {}
    refit = {"fit": lambda: attributes(variant.model().fit(**variant.fit), FIT)}
    return refit | {key: lambda f=f: f(fitted(name)) for key, f in outputs.items()}


def direct(y="score", **keywords):
    sample = SURVEY.assign(psu=SURVEY.index // 2)
    return saestat.direct_estimates(sample, y, area="area", **keywords)


def shared_weights():
    totals = CENSUS.groupby("area")[["education"]].sum().assign(N=SIZE)
    return saestat.share_weights(SURVEY, totals, weights="weight", pop_size="N", calibrate=True)


def compared(*names):
    table = saestat.compare([fitted(name) for name in names])
    return {"text": table.as_text(), "statistics": table.statistics}


FUNCTIONS = {
    "direct.unweighted": direct,
    "direct.hajek": partial(direct, weights="weight"),
    "direct.ht": partial(direct, weights="weight", method="ht", pop_size=SIZE),
    "direct.clustered": partial(direct, weights="weight", psu="psu"),
    **{
        f"smooth.{m}": lambda m=m: saestat.smooth_variances(direct(weights="weight"), m)
        for m in ("gvf", "pooled")
    },
    "smooth.deff": lambda: saestat.smooth_variances(direct("employed", weights="weight"), "deff"),
    "share_weights": lambda: shared_weights().means(["income", "score"]),
    "compare.area": partial(compared, "FayHerriot.ml", "SpatialFayHerriot.ml", "FayHerriot.log"),
    "compare.naive": partial(compared, "FayHerriot.log", "FayHerriot.log_naive"),
    "compare.unit": partial(compared, "NestedErrorEBLUP", "TwoLevelModel", "RobustEBLUP"),
    "compare.ebp": partial(compared, "EBP", "EBP.boxcox"),
    "summary.html": lambda: fitted("FayHerriot").summary().as_html(),
    "summary.latex": lambda: fitted("NestedErrorEBLUP").summary().as_latex(),
    "to_csv": lambda: released(fitted("NestedErrorEBLUP"), total=True).to_csv(digits=3),
    "to_latex": lambda: released(fitted("FayHerriot")).to_latex(),
}


def simulated(estimator, data=CENSUS, y="score", n_rep=6, **keywords):
    study = simulation.simulate(
        data, {"it": estimator}, y=y, area="area", n_rep=n_rep, rng=7, **keywords
    )
    return {"measures": study.summary_frame(), "params": dict(study.params)}


def simulations():
    def make(model, *args, predict=None, **options):
        if model is not saestat.direct_estimates:
            options["predict"] = NORMAL | (predict or {})
        if predict and predict.get("mse") is False:
            options["predict"] = predict
        return simulation.Estimator(model, *args, **options)

    formula = "score ~ education"
    strata = {"design": simulation.Stratified(5)}
    pps = {"design": simulation.PPS(5, "rooms")}
    table = AREAS.dropna().set_index("area", drop=False).rename_axis(None)
    areas = {"data": table, "y": "y"}
    areas["model"] = simulation.NormalAreas(20.0, 1.0, table["v"])
    area_level = partial(make, saestat.FayHerriot, "y ~ urban", sampling_var="v")
    runs = {
        "direct": (make(saestat.direct_estimates, "score", weights="weight"), pps),
        "from_survey": (
            make(saestat.FayHerriot.from_survey, formula, predict={"interval": "t"}),
            strata,
        ),
        "FayHerriot": (area_level(), areas),
        "FayHerriot.pretest": (area_level(predict={"mse": "pretest"}), areas),
        "NestedErrorEBLUP": (
            make(saestat.NestedErrorEBLUP, formula),
            {"design": simulation.SRS(60)},
        ),
        "NestedErrorEBLUP.model": (
            make(saestat.NestedErrorEBLUP, formula),
            strata | {"model": simulation.NormalUnits(50.0, 4.0, 1.0)},
        ),
        "NestedErrorEBLUP.bootstrap": (
            make(saestat.NestedErrorEBLUP, formula, predict={"mse": "bootstrap", "n_boot": 3}),
            strata | {"n_rep": 3},
        ),
        "greg": (make(saestat.NestedErrorEBLUP, formula, predict={"which": "greg"}), strata),
        "PseudoEBLUP": (make(saestat.PseudoEBLUP, formula, weights="weight"), pps),
        "TwoLevelModel": (make(saestat.TwoLevelModel, formula), strata | {"n_rep": 3}),
        "EBP": (make(saestat.EBP, formula, predict={"mse": False}), strata | {"n_rep": 3}),
    }
    return {name: partial(simulated, it, **keywords) for name, (it, keywords) in runs.items()}


def opened(path):
    with open(path, "rb") as stream:
        return pickle.load(stream)


def _population(path, results):
    table = pd.read_csv(path.parent / "census.csv").assign(urban_var=0.001)
    area_level = isinstance(results.model, (saestat.FayHerriot, saestat.SpatialFayHerriot))
    return table.drop_duplicates("area") if area_level else table


def of_file(path):
    """What a saved file must still give. The kind of its content ends its name."""
    kind = path.suffixes[0][1:] if len(path.suffixes) > 1 else "results"
    results = {
        "fit": lambda r: attributes(r, FIT + MORE[:-2]),
        "predict": lambda r: r.predict(),
        "new_areas": lambda r: bare(r.predict(_population(path, r))),
        "summary": lambda r: r.summary().as_text(),
        "mse.analytic": partial(mse, method="analytic"),
        "mse.bootstrap": partial(mse, method="bootstrap"),
        "diagnostics": lambda r: r.diagnostics().table.select_dtypes("number"),
    }
    usual_mse = "mse.bootstrap" if path.name.startswith("EBP") else "mse.analytic"
    outputs = {
        "results": results,
        "fit": {k: results[k] for k in ("predict", usual_mse)},
        "model": {k: lambda m, k=k: results[k](m.fit()) for k in ("predict", "mse.bootstrap")},
        "estimates": {
            "frame": lambda e: e,
            "conf_int": lambda e: bare(e.conf_int(0.2)),
            "summary": lambda e: e.summary().as_text(),
        },
        "weights": {"means": lambda w: w.means("score"), "weights": lambda w: w.weights.iloc[:3]},
        "diagnostics": {"table": lambda d: d.table, "summary": lambda d: str(d.summary())},
        "selection": {
            "path": lambda s: {"formula": s.formula, "path": s.path},
            "estimates": lambda s: ends(released(s.results)),
        },
        "test": {"values": lambda t: t},
    }[kind]
    return {key: lambda f=f: f(opened(path)) for key, f in outputs.items()}


GROUPS = {
    **{name: of_variant(name) for name in VARIANTS},
    "functions": FUNCTIONS,
    "simulation": simulations(),
    **{f"{p.parent.name}.{p.stem}": of_file(p) for p in sorted(FIXTURES.glob("format*/*.pickle"))},
}
