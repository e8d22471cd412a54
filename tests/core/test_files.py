"""Writing never harms an old file, and files open under other versions of other libraries."""

import gzip
import os
import pickle
import sys

import openpyxl
import pandas as pd
import pytest

import saestat
from saestat import FayHerriot, FormatError, InputError
from saestat._saving import codec
from tests.fixtures.make_other_stacks import ZONES, fitted, table
from tests.helpers.support import ROOT, close


@pytest.fixture(scope="module")
def results():
    milk = saestat.datasets.load_milk()
    return FayHerriot.from_formula("direct ~ 1", milk, sampling_se="se", area="small_area").fit()


def writers(results):
    estimates = results.get_prediction()
    return {
        "r.pickle": results.save,
        "e.csv": estimates.to_csv,
        "e.tex": estimates.to_latex,
        "e.xlsx": estimates.to_excel,
    }


@pytest.mark.parametrize("name", ["r.pickle", "e.csv", "e.tex", "e.xlsx"])
@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failed_write_leaves_the_old_file(results, tmp_path, monkeypatch, name, failure):
    def fail(descriptor):
        raise failure

    (tmp_path / name).write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(failure):
        writers(results)[name](tmp_path / name)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "old")]


@pytest.mark.skipif(sys.platform == "win32", reason="needs links and modes")
def test_a_link_and_a_mode_survive(results, tmp_path):
    target, link = tmp_path / "target.csv", tmp_path / "link.csv"
    target.write_text("old")
    target.chmod(0o600)
    link.symlink_to(target)
    results.get_prediction().to_csv(link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    assert len(pd.read_csv(target)) == 43


@pytest.mark.parametrize("suffix", ["", ".gz", ".bz2", ".xz", ".zip"])
def test_names_mean_what_they_do_to_pandas(results, tmp_path, monkeypatch, suffix):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    results.save(f"~/r.pickle{suffix}")
    results.get_prediction().to_csv(f"~/e.csv{suffix}")
    for load in (saestat.load, pd.read_pickle):
        assert load(f"~/r.pickle{suffix}").predict().equals(results.predict())
    close(pd.read_csv(tmp_path / f"e.csv{suffix}")["estimate"], results.predict(), 1e-4)


def test_a_plain_pickle_opens_whatever_its_suffix_and_a_cut_one_is_an_error(results, tmp_path):
    path = tmp_path / "r.pickle.gz"
    path.write_bytes(pickle.dumps(results))
    assert saestat.load(path).predict().equals(results.predict())
    path.write_bytes(gzip.compress(pickle.dumps(results))[:200])
    with pytest.raises(FormatError, match="damaged"):
        saestat.load(path)


def test_an_excel_writer_gains_sheets_and_keeps_its_own(results, tmp_path):
    path, estimates = tmp_path / "book.xlsx", results.get_prediction()
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        pd.DataFrame({"a": [1]}).to_excel(writer, sheet_name="mine")
        estimates.to_excel(writer)
        with pytest.raises(InputError, match="another sheet_name"):
            estimates.to_excel(writer)
        with pytest.raises(InputError, match="file of its own"):
            estimates.to_csv(writer)
        with pytest.raises(InputError, match="sheet_name must"):
            estimates.to_excel(writer, sheet_name="a/b")
        estimates.to_excel(writer, sheet_name="milk")
    with pd.ExcelWriter(path, mode="a", engine="openpyxl", if_sheet_exists="replace") as writer:
        results.get_prediction(which="direct").to_excel(writer)
    names = {"mine", "estimates", "model", "diagnostics", "milk", "milk model", "milk diagnostics"}
    assert set(openpyxl.load_workbook(path).sheetnames) == names
    close(pd.read_excel(path, "milk")["estimate"], results.predict())
    close(pd.read_excel(path, "estimates")["estimate"], results.predict(which="direct"))


@pytest.mark.parametrize("stack", ["pandas2_joblib13", "pandas3_cloudpickle"])
@pytest.mark.parametrize("zone", ZONES)
def test_time_zones_and_functions_saved_under_other_versions(stack, zone):
    loaded = saestat.load(ROOT / "tests/fixtures/other_stacks" / f"{stack}_{zone}.pickle")
    fresh = fitted(ZONES[zone])
    assert (loaded.predict().index == fresh.predict().index).all()
    close(loaded.predict(), fresh.predict())
    if sys.version_info[:2] == (3, 11):  # the function is byte code
        close(loaded.predict(table(ZONES[zone])[::-1]), fresh.predict()[::-1])


def test_labels_that_cannot_be_loaded_are_an_error(monkeypatch):
    def fail(payload):
        raise ImportError("No module named 'calendars'")

    content = pickle.dumps(fitted("UTC"))
    monkeypatch.setattr(codec, "load_foreign", fail)
    with pytest.raises(FormatError, match="labels.*calendars"):
        pickle.loads(content)
