"""The layers of the package, and its public names."""

import ast

import saestat
from tests.helpers.support import ROOT

LAYERS = [
    "exceptions",
    "_numerics",
    "_inputs",
    "_report",
    "_base",
    "survey",
    "area",
    "unit",
    "datasets",
    "simulation",
]


def test_imports_go_one_way():
    for path in (ROOT / "saestat").glob("*/**/*.py"):
        parts = path.relative_to(ROOT / "saestat").parts
        tree = ast.parse(path.read_text(encoding="utf-8"))
        tree.body = [
            node
            for node in tree.body
            if "TYPE_CHECKING" not in ast.dump(getattr(node, "test", ast.Pass()))
        ]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                layer = (node.module or node.names[0].name).split(".")[0]
                assert LAYERS.index(layer) <= LAYERS.index(parts[0]), f"{path} imports {layer}"
                assert parts[0] != "_numerics" or layer == "_numerics", path
            elif isinstance(node, (ast.Import, ast.ImportFrom)) and parts[0] == "_numerics":
                name = getattr(node, "module", None) or node.names[0].name
                assert name.split(".")[0] not in ("pandas", "statsmodels", "patsy", "saestat"), path


def test_public_names_exist_and_are_documented():
    assert all(getattr(saestat, name).__doc__ for name in saestat.__all__)
