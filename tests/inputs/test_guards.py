"""Row numbers taken for areas, files that change, designs too wide, and threads."""

import pickle
import sys
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import libpysal
import numpy as np
import pandas as pd
import pytest

import saestat as sae

from .every_model import area_table, build, follow, messages, quoted_code, same, tables

SURVEY, CENSUS = tables()


@pytest.mark.parametrize(
    "form", [lambda w: w, libpysal.graph.Graph.from_W, lambda w: dict(sorted(w.neighbors.items()))]
)
def test_row_numbers_of_neighbours_are_not_silently_joined_to_a_shuffled_index(form):
    links, table = libpysal.weights.lat2W(5, 6), area_table()
    table["y"] += 3 * np.sin(table.index // 6)
    model = lambda t: sae.SpatialFayHerriot.from_formula(
        "y ~ x", t, sampling_var="v", neighbours=form(links)
    )
    expected, order = model(table).fit().rho, np.random.default_rng(0).permutation(30)
    renumbered, shuffled = table.set_axis(order), table.iloc[order]
    (message,) = messages(lambda: model(renumbered))
    by_position, by_label = quoted_code(message)
    same(model(follow(by_position, renumbered)).fit().rho, expected)
    assert model(follow(by_label, shuffled)).fit().rho == pytest.approx(expected, rel=1e-4)


CHANGES = {
    "fewer rows": lambda c: c[::2],
    "more rows": lambda c: pd.concat([c, c[:5]]),
    "one value": lambda c: c.assign(z=c["z"].mask(c.index == 30, 1.0)),
    "a new area": lambda c: c.assign(area=c["area"].replace(19, 20)),
    "a lost column": lambda c: c.drop(columns="z"),
    "within areas": lambda c: c.assign(z=c.groupby("area")["z"].transform(np.sort)),
}


@pytest.mark.parametrize("change", [*CHANGES, "deleted"])
@pytest.mark.parametrize("indicator", ["head_count", "gini"])
def test_a_dask_census_whose_file_changed_is_an_error(tmp_path, change, indicator):
    file = tmp_path / "census.parquet"
    CENSUS.to_parquet(file)
    results = build("y ~ x + z", SURVEY, "EBP", census=dd.read_parquet(file), threshold=30).fit()
    saved = pickle.dumps(results)
    keywords = {"indicator": indicator} | ({"rng": 0, "n_draws": 2} if indicator == "gini" else {})
    before = pickle.loads(saved).predict(**keywords)
    file.unlink() if change == "deleted" else CHANGES[change](CENSUS).to_parquet(file)
    for fitted in (results, pickle.loads(saved)):
        with pytest.raises(sae.InputError, match="have changed.*Restore"):
            fitted.predict(**keywords)
    CENSUS.to_parquet(file)
    same(pickle.loads(saved).predict(**keywords), before)


@pytest.mark.parametrize(
    ("formula", "random"),
    [
        ("y ~ cr(x, df=3000)", None),
        ("y ~ bs(x, knots=np.linspace(-1, 1, 2500))", None),
        ("y ~ te(cr(x, 60), cr(y, 60))", None),
        ("y ~ cr(x, df=400):C(area)", None),
        ("y ~ pd.get_dummies(id)", None),
        ("y ~ x", "C(psu)"),
        ("y ~ x", "bs(x, df=900)"),
    ],
)
def test_a_wide_design_is_refused_before_it_is_built(formula, random):
    g, n = np.random.default_rng(0), 30_000
    data = pd.DataFrame({"y": g.normal(size=n), "x": g.normal(size=n), "id": np.arange(n)})
    data = data.assign(area=data["id"] % 10, psu=data["id"] % 900)
    tracemalloc.start()
    try:
        with pytest.raises(sae.InputError, match="limit"):
            build(formula, data, "TwoLevelModel", re_formula=random or "1")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 60e6


def test_building_models_in_threads_leaves_the_warning_filters_alone():
    formula = "y ~ np.log(z) + school + C(fips) + pd.cut(z, [0, 4, 99])"
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda _: build(formula, SURVEY, census=CENSUS), range(12)))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before


def test_reports_set_no_filter_that_would_hide_our_warnings(monkeypatch):
    results, categories = build("y ~ z", SURVEY, census=CENSUS).fit(), []
    monkeypatch.setattr(warnings, "simplefilter", lambda *args, **_: categories.extend(args))
    monkeypatch.setattr(warnings, "filterwarnings", lambda *args, **_: categories.extend(args))
    results.summary()
    assert RuntimeWarning not in categories
    results.diagnostics()
    str(results.get_prediction().summary())
    pickle.dumps(results)
    assert UserWarning not in categories
