"""The EBP with clusters and regions, against the conditional normal law by dense matrices."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import saestat
from saestat import EBP, InputError, PseudoEBLUP
from tests.helpers.support import close, ignoring
from tests.levels.support import LEVELS, averaging, effects_covariance, example

SAMPLE, CENSUS = example(1)
S, LINE = SAMPLE.index.to_numpy(), 120.0
BY = {"area": ["area"], "cluster": ["area", "psu"], "region": ["region"]}


def fitted(levels="both", **keywords):
    keywords = {"census": CENSUS, "threshold": LINE} | LEVELS[levels] | keywords
    return EBP.from_formula("income ~ x", SAMPLE, area="area", **keywords).fit()


def conditional(results, census=CENSUS):
    """The mean and covariance of the log incomes of units like the census's, given the sample."""
    mu, errors = results.params @ [np.ones(len(CENSUS)), CENSUS["x"]], np.eye(len(CENSUS))
    both = effects_covariance(results, pd.concat([census, SAMPLE]))
    ours, cross, theirs = (
        both[: -len(S), : -len(S)],
        both[: -len(S), -len(S) :],
        both[-len(S) :, -len(S) :],
    )
    gain = np.linalg.solve(theirs + results.sigma2_e * np.eye(len(S)), cross.T).T
    mean = mu + gain @ (np.log(SAMPLE["income"].to_numpy()) - mu[S])
    return mean, ours - gain @ cross.T + results.sigma2_e * errors


def head_count(mean, cov):
    return stats.norm.cdf(np.log(LINE), mean, np.sqrt(np.diag(cov)))


@pytest.mark.parametrize("levels", LEVELS)
def test_exact_indicators_at_every_level(levels):
    results = fitted(levels)
    mean, cov = conditional(results)
    for level in ["area", *LEVELS[levels]]:
        table = results.predict(indicator=["head_count", "mean"], level=level)
        shares = averaging(CENSUS, BY[level])
        close(table["head_count"], shares @ head_count(mean, cov), 1e-7)
        close(table["mean"], shares @ np.exp(mean + np.diag(cov) / 2), 1e-7)


def test_a_census_without_clusters_has_new_ones():
    results = fitted(census=CENSUS.drop(columns="psu"))
    mean, cov = conditional(results, CENSUS.assign(psu=-1))
    close(
        results.predict(indicator="head_count"), averaging(CENSUS, "area") @ head_count(mean, cov)
    )


@pytest.mark.parametrize("linked", [True, False])
def test_simulated_censuses_have_the_joint_law(linked):
    n = SAMPLE.groupby(["area", "psu"]).size()
    runs = -1 - CENSUS.groupby("area").cumcount() // round(n @ n / n.sum())
    results = fitted(census=CENSUS if linked else CENSUS.drop(columns="psu"))
    _, cov = conditional(results, CENSUS if linked else CENSUS.assign(psu=runs))
    shares, draws = averaging(CENSUS, "region"), 3000
    keywords = {"indicator": lambda y: np.log(y).mean(), "level": "region", "n_draws": draws}
    variance = np.diag(shares @ cov @ shares.T)
    close(results.monte_carlo_se(**keywords) ** 2 * draws, variance, 4 * np.sqrt(2 / draws))


def test_the_sample_joins_a_census_of_the_others_even_where_it_took_whole_clusters():
    others = CENSUS.drop(index=S)
    assert others.groupby(["area", "psu"]).ngroups < CENSUS.groupby(["area", "psu"]).ngroups
    results = fitted(census=others, census_includes_sample=False)
    poor = head_count(*conditional(results))
    poor[S] = SAMPLE["income"] < LINE
    close(results.predict(indicator="head_count"), averaging(CENSUS, "area") @ poor)
    close(results.predict(indicator="head_count", total=True).sum(), poor.sum())
    assert (results.mse(indicator="gini", n_boot=2, n_draws=2, rng=0) > 0).all()


def test_weights_give_the_pseudo_eblup_and_clustered_direct_errors():
    ours = fitted(transformation=None, weights="w").get_prediction(n_boot=2, rng=0).summary_frame()
    linear = PseudoEBLUP.from_formula(
        "income ~ x", SAMPLE, area="area", weights="w", census=CENSUS, **LEVELS["both"]
    )
    columns = ["estimate", "direct", "direct_se", "gamma", "n"]
    close(ours[columns], linear.fit().get_prediction().summary_frame()[columns])


@pytest.mark.slow
def test_counts_dask_and_saving_change_nothing():
    dask = pytest.importorskip("dask.dataframe")
    asked = {"indicator": ["head_count", "gini"], "n_draws": 3}
    results = fitted()
    lazy = fitted(census=dask.from_pandas(CENSUS, npartitions=3))
    close(lazy.predict(**asked), results.predict(**asked), 1e-6)
    doubled = fitted(census=CENSUS.assign(count=2), census_counts="count")
    close(
        doubled.predict(level="cluster", total=True),
        2 * results.predict(level="cluster", total=True),
    )
    for remove_data in (False, True):
        file = io.BytesIO()
        with ignoring(saestat.DataWarning):
            results.save(file, remove_data=remove_data)
        loaded = saestat.load(io.BytesIO(file.getvalue()))
        close(loaded.predict(), results.predict(), 0)
    with pytest.raises(InputError, match="removed the census"):
        loaded.predict(level="cluster")


@pytest.mark.parametrize("level", BY)
def test_tables_at_every_level(level):
    results = fitted(transformation="boxcox")
    keywords = {"level": level, "distribution": "residuals", "n_boot": 2, "rng": 0}
    table = results.get_prediction(indicator="head_count", **keywords).summary_frame()
    poor = SAMPLE.assign(poor=SAMPLE["income"] < LINE).groupby(BY[level])["poor"]
    close(table["direct"].dropna(), poor.mean())
    close(table.loc[table["sampled"], "n"], poor.size())
    assert table["estimate"].between(table["ci_lower"], table["ci_upper"]).all()
