"""Saved results: pickles, copies, remove_data, and the files of released formats."""

import copy
import io
import json
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from cases import NAMES, make
from support import ROOT, close, few_areas, ignoring

import saestat
from saestat import FormatError, InputError
from saestat._base import state

FIXTURES = ROOT / "tests" / "fixtures"
FORMULA = "y ~ center(x) + np.cos(t) + C(g)"


def with_area_level_terms(case):
    return case.changed(
        lambda f: f.assign(t=f["area"] / 7, g=np.where(f["area"] % 2, "odd", "even"))
    )


def new_areas(case):
    return case.areas.assign(area=case.areas["area"] + 5, N=50)


def through_a_file(results):
    stream = io.BytesIO()
    results.save(stream)
    return type(results).load(io.BytesIO(stream.getvalue()))


@pytest.mark.parametrize(
    "again", [through_a_file, copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))]
)
def test_a_copy_gives_identical_results(case, again):
    case = with_area_level_terms(case)
    results, new = case.fit(FORMULA), new_areas(case)
    table, other = results.get_prediction().summary_frame(), results.predict(new)
    case.data["x"] = 0.0
    loaded = again(results)
    pd.testing.assert_frame_equal(loaded.get_prediction().summary_frame(), table, check_exact=True)
    pd.testing.assert_series_equal(loaded.predict(new), other, check_exact=True)
    pd.testing.assert_series_equal(loaded.resid, results.resid)
    assert loaded.summary().as_text() == results.summary().as_text()
    drawn = {"method": "bootstrap", "n_boot": 2, "rng": 0}
    close(loaded.mse(**drawn), results.mse(**drawn))


def test_models_and_estimates_pickle_too(case):
    with ignoring():
        assert pickle.loads(pickle.dumps(case.model())).fit().predict().equals(case.fit().predict())
    estimates = case.fit().aggregate("region", np.ones(len(case.areas)))
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(estimates)).summary_frame(), estimates.summary_frame()
    )


def test_a_fresh_process_needs_none_of_the_formulas_names(tmp_path):
    def half(values):
        return values / 2

    wanted = []
    for name in NAMES:
        case = with_area_level_terms(make(name))
        results = case.fit(FORMULA + " + half(t)")
        results.save(tmp_path / name)
        new_areas(case).to_csv(tmp_path / f"{name}.csv", index=False)
        wanted.append(results.predict(new_areas(case)).tolist())
    code = (
        "import pickle, pandas\n"
        "print([pickle.load(open(n, 'rb')).predict(pandas.read_csv(n + '.csv')).tolist() for n "
        f"in {NAMES}])"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, check=True
    )
    close(np.concatenate(json.loads(done.stdout)), np.concatenate(wanted), 1e-12)
    assert half(2) == 1


def test_a_function_saved_under_another_python_spares_the_saved_areas(monkeypatch):
    case, twice = make("FayHerriot"), lambda values: 2 * values  # noqa: F841
    results = case.fit("y ~ twice(x)")
    saved = pickle.dumps(results)
    monkeypatch.setattr(state, "_PYTHON", "9.9")
    loaded = pickle.loads(saved)
    assert loaded.predict().equals(results.predict())
    with pytest.raises(InputError, match="could not be loaded"):
        loaded.predict(case.areas)


def test_the_pickle_names_no_internal_path(case):
    saved = pickle.dumps(with_area_level_terms(case).fit("y ~ x + g"), protocol=2)
    names = {arg for op, arg, _ in pickletools.genops(saved) if op.name == "GLOBAL"}
    assert {name for name in names if not name.startswith(("numpy", "_codecs", "__builtin__"))} == {
        "saestat _restore"
    }
    assert b"saestat." not in saved


def test_a_newer_format_or_another_file_is_a_clear_error(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(state, "FORMAT", state.FORMAT + 1)
        saved = pickle.dumps(make("FayHerriot").fit())
    for content, message in (
        (saved, "Upgrade saestat"),
        (saved[:100], "damaged"),
        (pickle.dumps([1]), "a list"),
    ):
        with pytest.raises(FormatError, match=message):
            saestat.load(io.BytesIO(content))


def test_remove_data_leaves_no_unit_record(unit_case):
    case = with_area_level_terms(unit_case)
    results, stream = case.fit(FORMULA), io.BytesIO()
    table, text, new = (
        results.get_prediction().summary_frame(),
        results.summary().as_text(),
        results.predict(new_areas(case)),
    )
    results.save(stream, remove_data=True)
    assert results.resid is not None
    results.remove_data()
    shared = case.data[case.data.duplicated("area", keep=False)]
    for saved in (stream.getvalue(), pickle.dumps(results)):
        assert not any(
            value.tobytes() in saved for value in shared[["x", "y", "w"]].to_numpy().ravel()
        )
        loaded = pickle.loads(saved)
        pd.testing.assert_frame_equal(loaded.get_prediction().summary_frame(), table)
        assert (loaded.summary().as_text(), loaded.resid, loaded.model.exog) == (text, None, None)
        assert loaded.predict(new_areas(case)).equals(new)
    with pytest.raises(InputError, match="remove_data"):
        results.mse(method="jackknife")


def test_remove_data_warns_of_a_function_that_holds_data():
    case = make("NestedErrorEBLUP")
    table = case.data
    centred = lambda x: x - table["x"].mean()  # noqa: F841
    with pytest.warns(saestat.DataWarning, match="may hold records"):
        case.fit("y ~ centred(x)", pop_means=None).remove_data()


def test_remove_data_at_area_level():
    results = make("FayHerriot").fit()
    text, mse = results.summary().as_text(), results.mse()
    results.remove_data()
    assert results.model.endog is None
    assert results.summary().as_text() == text
    assert results.mse().equals(mse)


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("format*/*.json")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
@few_areas
def test_files_of_released_formats_open_whole(path):
    results, values = saestat.load(path.with_suffix(".pickle")), json.loads(path.read_text())
    close(results.params, values["params"], 1e-9)
    close(results.predict(), values["estimate"], 1e-9)
    assert "Converged" in results.summary().as_text()
    table = pd.read_csv(path.parent / "census.csv")
    if "FayHerriot" in path.stem:
        table = table.drop_duplicates("area")
    close(results.predict(table), values["estimate"], 1e-7)
    with ignoring(saestat.ConvergenceWarning):
        assert (results.mse(method="bootstrap", n_boot=3, rng=0) >= 0).all()
