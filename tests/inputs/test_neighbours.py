"""Every form in which neighbours are given."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from saestat import (
    DataWarning,
    InputError,
)
from saestat._inputs.neighbours import read_neighbours
from tests.area.spatial.support import standardised
from tests.helpers.support import close

LABELS = pd.Index(["c", "a", "d", "b", "e"], name="area")


LISTS = {"a": ["b"], "b": ["a", "c"], "c": ["b", "d"], "d": ["c"], "e": []}


PAIRS = [(a, b) for a, others in LISTS.items() for b in others]


MATRIX = pd.DataFrame({a: {b: float(b in LISTS[a]) for b in LISTS} for a in LISTS})


EDGES = pd.DataFrame([*PAIRS, ("e", None)], columns=["from", "to"])


WANTED = standardised(MATRIX.loc[LABELS, LABELS])


@pytest.mark.parametrize(
    "form",
    [
        LISTS,
        pd.Series(LISTS),
        {a: dict.fromkeys(others, 3) for a, others in LISTS.items()},
        MATRIX,
        MATRIX.astype(bool).iloc[::-1],
        MATRIX.reset_index(),
        MATRIX.reset_index(drop=True),
        MATRIX.stack(),
        (sparse.coo_matrix(MATRIX), list(MATRIX)),
        (MATRIX.to_numpy(), MATRIX.index),
        EDGES,
        EDGES.to_dict("list"),
        EDGES.to_numpy(),
        pd.concat([EDGES, EDGES]).assign(Weight=2, note="x"),
        [*PAIRS, ("e", None)],
    ],
)
def test_every_form_of_neighbours_gives_one_matrix(form):
    close(read_neighbours(form, LABELS).toarray(), WANTED)


def test_libpysal_objects():
    libpysal = pytest.importorskip("libpysal")
    w = libpysal.weights.W(dict(reversed(LISTS.items())), silence_warnings=True)
    graph = libpysal.graph.Graph.from_W(w)
    for form in (w, graph, graph.adjacency):
        close(read_neighbours(form, LABELS).toarray(), WANTED)
    with pytest.raises(InputError, match="lacks area 9 .* has area 0 .* not row numbers"):
        read_neighbours(libpysal.weights.lat2W(3, 3), pd.RangeIndex(1, 10))


def test_weights_directions_and_compound_labels():
    edges = pd.DataFrame({"to": [2, 3, 1, 1], "from": [1, 1, 2, 3], "w": [1.0, 3.0, 5.0, 5.0]})
    wanted = [[0, 0.25, 0.75], [1, 0, 0], [1, 0, 0]]
    for form in (edges, edges[["from", "to", "w"]].to_numpy()):
        close(read_neighbours(form, pd.Index([1, 2, 3])).toarray(), wanted)
    labels = pd.MultiIndex.from_tuples([("n", 1), ("n", 2), ("s", 1)])
    lists = {labels[0]: {labels[1]: 1, labels[2]: 3}} | {k: [labels[0]] for k in labels[1:]}
    for form in (lists, pd.DataFrame(wanted, labels, labels)):
        close(read_neighbours(form, labels).toarray(), wanted)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (PAIRS, "does not mention area 'e', so these count as islands"),
        ([("a", "b"), ("c", "b"), ("c", "d"), ("e", None)], "one direction only"),
        (MATRIX * np.tri(5), "one direction only"),
        (MATRIX + np.eye(5), "to itself is ignored"),
        (WANTED, "has no labels"),
        (sparse.csr_array(WANTED), "has no labels"),
        (pd.DataFrame(WANTED), "has no labels"),
        (MATRIX.rename(index=str.upper, columns=str.upper), "spelled differently"),
        (LISTS | {"e": ["f"], "f": ["e"]}, "The data lack area 'f'"),
    ],
)
def test_a_doubtful_reading_is_reported(form, message):
    with pytest.warns(DataWarning, match=message):
        close(read_neighbours(form, LABELS).toarray(), WANTED)


def test_some_one_way_links_are_kept_and_reported():
    with pytest.warns(DataWarning, match="1 of the 7 links .* 'e' to 'a'"):
        weights = read_neighbours(LISTS | {"e": ["a"]}, LABELS).toarray()
    assert weights[4, 1] == 1 and weights[1, 4] == 0


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("queen", "must be a square DataFrame"),
        ([1, 2], "must be a square DataFrame"),
        ({"a": "b"}, "needs a list"),
        (np.ones((4, 4)), "there are 5 areas"),
        (MATRIX.iloc[:4, :4], "row and a column of zeros"),
        (MATRIX.rename(columns={"a": "z"}), "no column for area 'a'"),
        (MATRIX.replace(1.0, "yes"), "numbers only"),
        (MATRIX.replace(0.0, np.nan), "missing"),
        (-MATRIX, "non-negative"),
        (0 * MATRIX, "no area has a neighbour"),
        (EDGES.replace("e", "f"), "lacks area 'e' of the data, and has area 'f'"),
        (EDGES.assign(distance=1.0), "larger for closer areas"),
        (pd.concat([EDGES.assign(w=1), EDGES.assign(w=2)]), "different weights"),
    ],
)
def test_bad_neighbours_are_refused(form, message):
    with pytest.raises(InputError, match=message):
        read_neighbours(form, LABELS)
