"""Limits, progress, and running among other threads and workers."""

import itertools
import warnings
from pathlib import Path

import joblib
import pytest

import saestat
from saestat import FayHerriot, InputError
from saestat._inference.parallel import ResamplingPlan, run_blocks
from saestat._numerics import progress
from saestat.simulation import Estimator, NormalAreas, simulate
from tests.helpers.cases import make
from tests.helpers.support import fit, random_areas


def test_blocks_are_made_as_they_are_needed():
    blocks = run_blocks(lambda *at: at, 10**15, 3, ResamplingPlan(2, 0, progress=False))
    assert list(itertools.islice(blocks, 2)) == [(0, 3), (3, 3)]


def test_too_many_replicates_or_draws_are_refused():
    results = FayHerriot.from_formula("y ~ x", random_areas(0, 1000), sampling_var="v").fit()
    with pytest.raises(InputError, match="limit of 10,000,000"):
        results.mse(method="bootstrap", n_boot=10**12)
    with pytest.raises(InputError, match="n_boot=500000 or fewer"):
        results.conf_int(which="areas", method="bootstrap", n_boot=10**6)
    with pytest.raises(InputError, match="n_draws.*limit of 1,000,000"):
        make("EBP").fit().predict(indicator="gini", n_draws=10**9)


@pytest.mark.parametrize("config", [{"backend": "multiprocessing"}, {"require": "sharedmem"}])
def test_an_outer_joblib_config_changes_no_number(config):
    results = make("FayHerriot").fit()
    with joblib.parallel_config(**config):
        assert results.mse(method="jackknife", n_jobs=2).equals(results.mse(method="jackknife"))


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("SpatialFayHerriot", lambda case: case.fit()),
        ("RobustEBLUP", lambda case: case.fit()),
        ("MQuantile", lambda case: case.fit()),
        ("FayHerriot", lambda case: saestat.select(case.model("y ~ x + size"))),
    ],
)
def test_slow_loops_show_progress_and_quick_ones_do_not(name, call, monkeypatch, capsys):
    call(make(name))
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "QUIET_SECONDS", -1)
    call(make(name))
    assert "/s" in capsys.readouterr().err


def test_progress_false_silences_inner_loops_too(monkeypatch, capsys):
    results = fit(make("SpatialFayHerriot").model())
    monkeypatch.setattr(progress, "QUIET_SECONDS", -1)
    results.mse(method="bootstrap", n_boot=2, rng=0, progress=False)
    assert capsys.readouterr().err == ""


def test_no_module_touches_the_warning_filters():
    package = saestat.__path__[0]
    calls = ("warnings.catch_warnings(", "simplefilter(", "filterwarnings(")
    sources = {path: path.read_text("utf-8") for path in Path(package).rglob("*.py")}
    assert [path.name for path, text in sources.items() if any(c in text for c in calls)] == []


def test_a_simulation_leaves_other_warnings_to_the_users_filters():
    def noisy(sample):
        warnings.warn("mine", UserWarning, stacklevel=1)
        return sample["y"]

    areas = random_areas(0).drop(columns="y")
    estimators = {"mine": noisy, "EBLUP": Estimator(FayHerriot, "y ~ x", sampling_var="v")}
    with pytest.warns(UserWarning) as caught:
        simulate(areas, estimators, y="y", model=NormalAreas("x", 0, "v"), n_rep=4, rng=0)
    assert {str(warning.message) for warning in caught} == {"mine"}
