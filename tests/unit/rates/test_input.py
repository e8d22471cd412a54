"""Input that the models for rates must refuse, or read with care."""

import numpy as np
import pandas as pd
import pytest

from saestat import BinomialEBP, DataWarning, InputError, NestedErrorEBLUP, PoissonEBP
from saestat.exceptions import InferenceWarning
from tests.helpers.support import close
from tests.unit.rates.worlds import fit_people, fit_table, people, table

SAMPLE, CENSUS = people(np.random.default_rng(0), m=15, clusters=(5, 3), units=(14, 8))
TABLE = table(np.random.default_rng(0), 0.2, m=25)


@pytest.mark.parametrize("method", ["penalised", "laplace"])
@pytest.mark.parametrize(
    ("term", "kind", "values"),
    [
        ("g", BinomialEBP, np.where((SAMPLE["y"] == 0) & (SAMPLE["x"] > 0), "rare", "usual")),
        ("g", PoissonEBP, np.where((SAMPLE["y"] == 0) & (SAMPLE["x"] > 0), "a", "b")),
        ("g", BinomialEBP, 1.0 * (SAMPLE["y"] == 1) * SAMPLE["old"]),
        ("g", BinomialEBP, 1e4 * (SAMPLE["y"] + np.linspace(0, 0.5, len(SAMPLE)))),
    ],
)
def test_separation_names_its_term(term, kind, values, method):
    model = kind.from_formula("y ~ x + g", SAMPLE.assign(g=values), area="area")
    with pytest.raises(InputError, match=f"separated by the term '{term}'"):
        model.fit(method)


def test_one_case_in_a_level_is_no_separation():
    rare = (SAMPLE["y"] == 0) & (SAMPLE["x"] > 0)
    rare.loc[SAMPLE["y"].idxmax()] = True
    assert BinomialEBP.from_formula("y ~ g", SAMPLE.assign(g=rare), area="area").fit().converged


@pytest.mark.parametrize("keyword", ["pop_means", "census"])
def test_means_cannot_stand_in_for_a_census(keyword):
    means = CENSUS.groupby("area").mean()
    with pytest.raises(InputError, match="unless every covariate is constant within areas"):
        BinomialEBP.from_formula("y ~ x", SAMPLE, area="area", **{keyword: means})


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ({"y": SAMPLE["y"] + 1}, {}, "must be 0 or 1"),
        ({"y": -SAMPLE["y"]}, {"poisson": True}, "negative"),
        ({"y": SAMPLE["y"] / 2}, {"poisson": True}, "must count"),
        ({"id": range(len(SAMPLE))}, {"cluster": "id"}, "single trial"),
        ({}, {"cluster": "area"}, "cluster"),
        ({}, {"region": "area"}, "cannot be told apart"),
        ({}, {"region": "cluster"}, "one region"),
        ({"region": 1}, {"region": "region"}, "region"),
        ({"region": SAMPLE["area"] % 3}, {"region": "region"}, "disagree on the region"),
        ({"zone": SAMPLE["region"]}, {"region": "zone"}, "unsampled"),
        ({}, {"poisson": True, "dispersion": "gamma", "cluster": "cluster"}, "gamma effects"),
        ({}, {"pop_size": "N"}, "pop_size"),
        ({}, {"census_counts": np.full(len(CENSUS), 0.01)}, "fpc=False"),
        ({}, {"census_counts": CENSUS["area"]}, "size of zero"),
    ],
)
def test_units_that_are_refused(change, keywords, message):
    with pytest.raises(InputError, match=message):
        fit_people(SAMPLE.assign(**change), CENSUS, **keywords)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        ({"y": TABLE["y"] / TABLE["n"]}, {}, "must count"),
        ({"n": 3}, {}, "too many for its trials"),
        ({"n": -TABLE["n"]}, {}, "trials"),
        ({"n": TABLE["n"].mask(TABLE.index == 1)}, {"missing": "raise"}, "missing for area 1"),
        ({}, {"weights": "n"}, "weights"),
        ({}, {"fpc": False}, "fpc"),
        ({}, {"census_counts": "n"}, "census_counts"),
        ({}, {"poisson": True, "dispersion": "gamma", "method": ["laplace"]}, "method"),
    ],
)
def test_tables_that_are_refused(change, keywords, message):
    with pytest.raises(InputError, match=message):
        fit_table(TABLE.assign(**change), **keywords)


def test_a_repeated_area_is_not_predicted_as_it_stands():
    results = fit_table(pd.concat([TABLE.dropna(), TABLE.head(1)]))
    with pytest.raises(InputError, match="one row for each area"):
        results.predict()


def test_no_trials_is_no_sample():
    zeros = TABLE.assign(y=TABLE["y"].fillna(0), n=TABLE["n"].where(TABLE["y"].notna(), 0))
    close(fit_table(zeros).mse(), fit_table(TABLE).mse())
    with pytest.warns(DataWarning, match="count as unsampled"):
        gaps = fit_table(zeros.assign(n=zeros["n"].replace(0, np.nan)))
    close(gaps.mse(), fit_table(TABLE).mse())


def test_a_table_keeps_its_order_and_its_regions():
    mixed = TABLE.sample(frac=1, random_state=0).assign(region=lambda f: f["area"] // 4)
    results = fit_table(mixed, region="region")
    assert list(results.predict().index) == list(mixed["area"])
    ordered = fit_table(mixed.sort_index(), region="region")
    close(results.mse().sort_index(), ordered.mse(), 1e-6)
    close(results.predict(mixed).sort_index(), ordered.predict(), 1e-6)
    close(results.predict(level="region"), ordered.aggregate("region").predicted_mean, 1e-6)


def test_row_numbers_do_not_lend_effects_to_other_areas():
    results = BinomialEBP.from_formula("y ~ x", TABLE, trials="n").fit()
    close(results.predict(TABLE), results.predict())
    with pytest.warns(DataWarning, match="count as new"):
        frame = results.get_prediction(TABLE.assign(x=0.0)).summary_frame()
    assert not frame["sampled"].any()


def test_clusters_that_the_census_lacks_are_reported():
    with pytest.warns(DataWarning, match="cluster"):
        fit_people(SAMPLE, CENSUS.assign(cluster=CENSUS["cluster"] + 1), cluster="cluster")


def test_a_unit_without_its_cluster_is_dropped():
    gap = SAMPLE.assign(cluster=SAMPLE["cluster"].mask(SAMPLE.index == SAMPLE.index[0]))
    with pytest.warns(DataWarning, match="Dropped 1"):
        results = fit_people(gap, CENSUS, cluster="cluster")
    close(results.predict(), fit_people(SAMPLE[1:], CENSUS, cluster="cluster").predict(), 1e-6)


def test_from_survey_needs_zeros_and_ones_in_its_subset():
    coded = SAMPLE.assign(y=SAMPLE["y"].where(SAMPLE["old"] == 1, 2))
    with pytest.raises(InputError, match="must be 0 or 1"):
        BinomialEBP.from_survey("y ~ 1", coded, area="area")
    assert BinomialEBP.from_survey("y ~ 1", coded, area="area", subset=coded["old"] == 1).nobs == 12


def test_a_linear_model_out_of_range_points_here():
    means = CENSUS.groupby("area")[["x"]].mean()
    means.iloc[-1] = -3
    results = NestedErrorEBLUP.from_formula("y ~ x", SAMPLE, area="area", pop_means=means).fit()
    with pytest.warns(InferenceWarning, match="BinomialEBP"):
        results.predict()
