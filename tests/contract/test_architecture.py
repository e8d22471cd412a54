"""The structure that docs/dev/architecture.md describes, and the public signatures."""

import ast
import dataclasses
import graphlib
import importlib
import inspect
from pathlib import Path

import pytest

import saestat
from saestat._numerics.record import Record
from saestat._saving import tags

PACKAGE = Path(saestat.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}
LAYERS = [
    *("exceptions", "_numerics", "_mixed", "_inference", "_inputs", "_saving", "_report"),
    *("_diagnostics", "_core", "survey", "area", "unit", "datasets", "simulation"),
]
ARRAYS_ONLY = {"_numerics", "_mixed", "_inference", "fit", "predictor", "mse", "bootstrap"}
PUBLIC = [getattr(saestat, name) for name in saestat.__all__]
MODELS = [kind for kind in PUBLIC if hasattr(kind, "from_formula")]
RESULTS = [kind for kind in PUBLIC if hasattr(kind, "get_prediction")]


def imports(module):
    """The package's own modules that one imports, also for typing or inside a function."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*module.split(".")[: -node.level], *filter(None, [node.module])]
            for alias in node.names:
                whole = ".".join([*base, alias.name])
                yield whole if whole in MODULES else ".".join(base)


def test_no_import_runs_in_a_circle_or_up_a_layer():
    graph = {module: set(imports(module)) for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(MODULES)
    layer = lambda module: LAYERS.index(module.split(".")[0])
    assert not [(a, b) for a, others in graph.items() for b in others if layer(b) > layer(a)]


def test_no_import_runs_in_a_circle_between_families():
    family = lambda module: ".".join(module.split(".")[:2])
    graph = {family(module): set() for module in MODULES}
    for module in MODULES:
        graph[family(module)] |= set(map(family, imports(module))) - {family(module)}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph)


def test_numerics_see_arrays_only():
    for module, tree in MODULES.items():
        if ARRAYS_ONLY & {module.split(".")[0], module.split(".")[-1]}:
            nodes = [n for n in ast.walk(tree) if isinstance(n, (ast.Import, ast.ImportFrom))]
            names = {(getattr(n, "module", None) or n.names[0].name).split(".")[0] for n in nodes}
            assert not names & {"pandas", "statsmodels", "patsy", "_inputs"}, module


def test_every_family_has_the_same_files():
    families = [path.parent for path in PACKAGE.glob("[a-z]*/_*/model.py")]
    assert len(families) >= 7
    for folder in families:
        assert {"data", "fit", "predictor", "results"} <= {f.stem for f in folder.glob("*.py")}


def test_no_method_hides_its_class_from_the_type_checker():
    for module, tree in MODULES.items():
        arguments = [node for node in ast.walk(tree) if isinstance(node, ast.arg)]
        hidden = [a for a in arguments if a.arg == "self" and ast.unparse(a) == "self: Any"]
        assert not hidden, module


@pytest.mark.parametrize("kind", MODELS + RESULTS)
def test_ancestry_is_short_and_straight(kind):
    assert len(kind.__mro__) <= 7
    assert all(len(base.__bases__) == 1 for base in kind.__mro__[:-1])


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    assert all(p.kind != p.VAR_KEYWORD for p in parameters)
    return {p.name: (p.default, p.annotation) for p in parameters if p.kind == p.KEYWORD_ONLY}


@pytest.mark.parametrize("model", MODELS)
def test_from_formula_shows_the_keywords_of_its_class(model):
    shown = keywords(model.from_formula)
    assert shown.pop("eval_env")[0] == 0
    assert shown == keywords(model.__init__)
    assert [name for name in shown if name not in model.from_formula.__doc__] == []


@pytest.mark.parametrize("results", RESULTS)
@pytest.mark.parametrize(
    "name", ["predict", "mse", "conf_int", "get_prediction", "benchmark", "aggregate"]
)
def test_results_show_the_shared_keywords_and_their_own(results, name):
    method = getattr(results, name)
    shown = keywords(method)
    assert keywords(getattr(saestat.SmallAreaResults, name)).items() <= shown.items()
    assert [keyword for keyword in shown if keyword not in method.__doc__] == []


@pytest.mark.parametrize("tag", tags.entries())
def test_the_table_of_saved_names_lists_every_field(tag):
    module, _, name = tags.entries()[tag].path.rpartition(".")
    kind = getattr(importlib.import_module(module), name)
    saved_tag, names = tags.saved_form(kind)
    assert saved_tag == tag
    if issubclass(kind, Record):
        assert set(names) == {field.name for field in dataclasses.fields(kind)}


def test_public_names_are_documented():
    assert all(item.__doc__ for item in PUBLIC)
