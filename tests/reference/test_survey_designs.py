"""Direct estimates under complex designs, against R's survey, convey and laeken."""

import numpy as np
import pytest

from saestat import SurveyDesign, direct_estimates
from tests.helpers.support import close
from tests.reference.support import expected, reference_data

STATISTICS = {
    "mean": {},
    "total": {"statistic": "total"},
    "ratio": {"statistic": "ratio", "denominator": "x"},
}
CLUSTERS = {"strata": "stratum", "psu": "psu"}
BOTH = {"ssu": "unit", "fpc": ["psu_count", "unit_count"]}
STAGES = {
    "stratified": {"strata": "stratum", "fpc": "psu_count"},
    "two_stage": {"psu": "psu", **BOTH},
    "stratified_two_stage": CLUSTERS | BOTH,
    "stratified_first_stage_fpc": CLUSTERS | {"fpc": "psu_count"},
    "stratified_no_fpc": CLUSTERS,
}
CALIBRATED = {"poststratified": "group", "calibrated": "group + x", "raked": "group + sub"}


def tables_of(values):
    yield "all", None, values["overall"] | {"degf": values["degf"]}
    yield "domain", None, values["by_domain"]
    yield "area", None, values["by_area"]
    yield "all", "sub", values["subset"]
    yield "domain", "sub", values["subset"]["by_domain"]


def in_one_psu(data, area, subset, labels):
    """Where R prints zero or noise for a mean, and saestat gives NaN."""
    data = data if subset is None else data[data[subset] == 1]
    keys = [name for name in ("stratum", "psu") if name in data and "psu" in data]
    psu = data.groupby(keys).ngroup() if keys else data.index.to_series()
    return psu.groupby(data[area].astype(str)).nunique()[labels].to_numpy() == 1


def agree(data, design, values, *, degf=True):
    data = data.copy().assign(all="all")
    for area, subset, theirs in tables_of(values):
        labels = theirs.get("label", ["all"])
        for name in ["mean", *(other for other in ("total", "ratio") if other in theirs)]:
            keywords = STATISTICS[name]
            table, cov = direct_estimates(
                data, "y", area=area, design=design, subset=subset, return_cov=True, **keywords
            )
            table = table.rename(index=str).loc[labels]
            known = ~in_one_psu(data, area, subset, labels) | (name == "total")
            se = np.atleast_1d(theirs[name]["se"]).astype(float)
            close(table["estimate"], np.atleast_1d(theirs[name]["estimate"]), 1e-8)
            close(table["se"], np.where(known, se, np.nan), 1e-8, 1e-12)
            if "cov" in theirs[name]:
                cov = cov.rename(index=str, columns=str).loc[labels, labels]
                close(cov, theirs[name]["cov"], 1e-7, 1e-8 * se.min() ** 2)
            if degf:
                close(table["df"], np.where(known, np.maximum(theirs["degf"], 1), 0))
            else:
                assert (table["df"] <= np.maximum(theirs["degf"], 1) + 1).all()


@pytest.mark.parametrize("name", STAGES)
def test_stages_and_finite_population_corrections(name):
    values = expected("survey_designs")[name]
    agree(reference_data(values["data"]), SurveyDesign("weight", **STAGES[name]), values)


@pytest.mark.parametrize("name", CALIBRATED)
def test_calibrated_weights(name):
    values = expected("survey_designs")[name]
    data = reference_data(values["data"]).assign(final=values["weights"])
    design = SurveyDesign("final", **CLUSTERS, calibration=f"weight ~ {CALIBRATED[name]}")
    agree(data, design, values)

    # R regresses with the weights from before. The final ones give the same to first order.
    design = SurveyDesign("final", **CLUSTERS, calibration=CALIBRATED[name])
    table = direct_estimates(data, "y", area="domain", design=design)
    close(table["se"], values["by_domain"]["mean"]["se"], 2e-3)
    fixed = direct_estimates(data, "y", area="domain", design=SurveyDesign("final", **CLUSTERS))
    close(fixed["se"], values["weights_taken_as_fixed"]["by_domain_mean"]["se"], 1e-8)


def test_calibrated_jackknife_replicates():
    everything = expected("survey_designs")
    data = reference_data("api_two_stage.csv")
    x = np.column_stack([np.ones(len(data)), data["group"] == "H", data["group"] == "M", data["x"]])
    totals = np.array(list(everything["calibrated"]["totals"].values()))

    def calibrate(w):
        return w * (1 + x @ np.linalg.solve(x.T @ (w[:, None] * x), totals - w @ x))

    n, base = data.groupby("stratum")["psu"].nunique(), data["weight"].to_numpy()
    rscales = []
    for k, (h, psu) in enumerate(data[["stratum", "psu"]].drop_duplicates().to_numpy()):
        inside = np.where(data["psu"] == psu, 0, n[h] / (n[h] - 1))
        data[f"rep{k}"] = calibrate(base * np.where(data["stratum"] == h, inside, 1))
        rscales.append(1 - 1 / n[h])
    design = SurveyDesign("final", replicate_weights="rep", replicate_type="jkn", rscales=rscales)
    agree(data.assign(final=calibrate(base)), design, everything["calibrated_jkn"], degf=False)


@pytest.mark.parametrize("rule", ["certainty", "adjust", "average"])
def test_lonely_psu_rules(rule):
    values = expected("survey_designs")["lonely_psu"][rule]
    data = reference_data("api_two_stage.csv").query("stratum != 1 or psu == 3").assign(all=1)
    design = SurveyDesign("weight", **CLUSTERS, lonely_psu=rule)
    for area, key in (("all", "mean"), ("domain", "by_domain_mean")):
        close(direct_estimates(data, "y", area=area, design=design)["se"], values[key]["se"], 1e-8)


@pytest.mark.parametrize("kind", ["jk1", "jkn", "brr", "fay", "bootstrap", "sdr"])
def test_replicate_weights(kind):
    values = expected("survey_replicates")[kind]
    data = reference_data(values["data"])
    # The type sets the scale of the others. This jk1 has an fpc in its scale.
    keywords = {"jk1": ["scale"], "fay": ["scale"], "jkn": ["rscales"]}.get(kind, [])

    def design(mse):
        return SurveyDesign(
            "weight",
            replicate_weights="rep[0-9]+",
            replicate_type=kind,
            centre="estimate" if mse else "replicates",
            **{key: values[key] for key in keywords},
        )

    agree(data, design(values["mse"]), values, degf=False)
    other = values["other_centre"]
    table = direct_estimates(data, "y", area="domain", design=design(other["mse"]))
    close(table["se"], other["by_domain_mean"]["se"], 1e-8)


LINEARISED = SurveyDesign("weight", **CLUSTERS)
BOOTSTRAP = SurveyDesign(
    "weight", replicate_weights="^rep", replicate_type="bootstrap", centre="replicates"
)


def inequality(source, name, **keywords):
    data, values = reference_data("inequality.csv.gz"), expected("survey_inequality")
    design = LINEARISED if source == "linearised" else BOOTSTRAP
    for area, key in (("all", "overall"), ("domain", "by_domain")):
        table = direct_estimates(data.assign(all=1), "income", area=area, design=design, **keywords)
        yield table, values[source][name][key]


@pytest.mark.parametrize(
    ("source", "name", "statistic"),
    [
        ("linearised", "fgt0", "head_count"),
        ("linearised", "fgt1", "poverty_gap"),
        ("bootstrap", "fgt0", "head_count"),
        ("bootstrap", "fgt1", "poverty_gap"),
        ("bootstrap", "arpr", "head_count"),
        ("laeken", "arpr", "head_count"),
        ("laeken", "gini", "gini"),
    ],
)
def test_indicators_of_the_same_definition(source, name, statistic):
    line = expected("survey_inequality")["line"] if name.startswith("fgt") else None
    for table, theirs in inequality(source, name, statistic=statistic, threshold=line):
        close(table["estimate"], theirs["estimate"], 1e-8)
        close(table["se"], theirs["se"], 1e-8)


@pytest.mark.parametrize(("name", "statistic"), [("gini", "gini"), ("arpr", "head_count")])
def test_linearised_indicators_are_near_conveys(name, statistic):
    # convey's Gini differs at order 1 / n, and its densities use another bandwidth.
    for table, theirs in inequality("linearised", name, statistic=statistic):
        close(table["se"], theirs["se"], 0.02)


def test_the_quintile_share_is_near_conveys_in_the_whole_sample():
    # convey puts the unit that straddles a fifth wholly below it, which matters in a domain.
    for source in ("linearised", "bootstrap"):
        table, theirs = next(inequality(source, "qsr", statistic="quintile_share"))
        close(table[["estimate", "se"]].iloc[0], [theirs["estimate"], theirs["se"]], 0.03)


def test_conveys_own_definitions_as_functions():
    def in_order(y, weights):
        order = np.argsort(y, kind="stable")
        return y[order], weights[order]

    def gini(y, weights):
        y, w = in_order(y, weights)
        return (2 * w.cumsum() - 1) @ (w * y) / (w.sum() * (w @ y)) - 1

    def qsr(y, weights):
        y, w = in_order(y, weights)
        low, high = y[np.searchsorted(w.cumsum() / w.sum(), [0.2, 0.8])]
        return (w * y)[y > high].sum() / (w * y)[y <= low].sum()

    for function in (gini, qsr):
        for table, theirs in inequality("bootstrap", function.__name__, statistic=function):
            close(table["estimate"], theirs["estimate"], 1e-8)
            close(table["se"], theirs["se"], 1e-8)
