"""The saved format, and the files of released formats."""

import io
import json
import pickle

import pandas as pd
import pytest

import saestat
from saestat import FormatError, InputError
from saestat._saving import codec as state
from tests.helpers.cases import make
from tests.helpers.support import ROOT, close

FIXTURES = ROOT / "tests" / "fixtures"


def test_a_function_saved_under_another_python_spares_the_saved_areas(monkeypatch):
    case, twice = make("FayHerriot"), lambda values: 2 * values  # noqa: F841
    results = case.fit("y ~ twice(x)")
    saved = pickle.dumps(results)
    monkeypatch.setattr(state, "_PYTHON", "9.9")
    loaded = pickle.loads(saved)
    assert loaded.predict().equals(results.predict())
    with pytest.raises(InputError, match="could not be loaded"):
        loaded.predict(case.areas)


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


def test_remove_data_warns_of_a_function_that_holds_data():
    case = make("NestedErrorEBLUP")
    table = case.data
    centred = lambda x: x - table["x"].mean()  # noqa: F841
    with pytest.warns(saestat.DataWarning, match="may hold records"):
        case.fit("y ~ centred(x)", pop_means=None).remove_data()


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("format*/*.json")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_files_of_released_formats_open_whole(path):
    # frozen/ pins the MSEs of these files, and the files of every other kind.
    results, values = saestat.load(path.with_suffix(".pickle")), json.loads(path.read_text())
    close(results.params, values["params"], 1e-9)
    close(results.predict(), values["estimate"], 1e-9)
    assert "Converged" in results.summary().as_text()
    table = pd.read_csv(path.parent / "census.csv")
    if "FayHerriot" in path.stem:
        table = table.drop_duplicates("area")
    close(results.predict(table), values["estimate"], 1e-7)
