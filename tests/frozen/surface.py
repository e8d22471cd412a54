"""The public names of the package, of its classes and of their instances, with signatures."""

import inspect
import warnings
from functools import cache

import saestat
from saestat import simulation

from .outputs import fitted, shared_weights
from .variants import CENSUS, VARIANTS

MODULES = [saestat, saestat.datasets, saestat.exceptions, simulation]
ABSENT = object()


def parameters(function):
    """Return the name, kind and default of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def is_ours(value):
    return (getattr(value, "__module__", None) or "").startswith("saestat")


def exported(module):
    names = getattr(module, "__all__", None)
    return names or [n for n, v in vars(module).items() if n[0] != "_" and is_ours(v)]


@cache
def owners():
    """Every module, class and kind of instance that users hold, by name."""
    everything = {module.__name__: module for module in MODULES}
    for module in MODULES:
        members = {name: getattr(module, name) for name in exported(module)}
        everything |= {name: v for name, v in members.items() if inspect.isclass(v)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in (name for name, variant in VARIANTS.items() if variant.main):
            everything |= {f"{name} model": fitted(name).model, f"{name} results": fitted(name)}
        results = fitted("FayHerriot")
        mean = simulation.Estimator(saestat.direct_estimates, "score")
        design = simulation.Stratified(3)
        study = simulation.simulate(CENSUS, {"a": mean}, y="score", area="area", design=design)
        others = [results.get_prediction(), results.diagnostics(), results.test_area_effects()]
        others += [saestat.compare([results]), saestat.select(results.model), shared_weights()]
    return everything | {f"{type(v).__name__} instance": v for v in [*others, mean, study]}


def member(owner, name):
    """Return an attribute, or ABSENT if asking for it fails."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return getattr(owner, name)
    except (AttributeError, NotImplementedError, saestat.InputError):
        return ABSENT


def is_built_by_users(cls):
    """Results and the like come from a fit, and their constructors take private types."""
    inputs = cls.__module__.startswith("saestat.simulation") and cls is not simulation.Simulation
    return inputs or hasattr(cls, "from_formula") or cls is saestat.HypothesisTest


def describe(owner):
    """Return the public names of an owner, and the parameters of those that are ours to keep."""
    names = exported(owner) if inspect.ismodule(owner) else dir(owner)
    values = {name: member(owner, name) for name in names if name[0] != "_"}
    values = {name: value for name, value in values.items() if value is not ABSENT}
    if inspect.isclass(owner) and issubclass(owner, BaseException):
        bases = [base.__name__ for base in owner.__mro__ if base.__name__[0] != "_"]
        return {"names": [], "signatures": {}, "bases": bases}
    # An instance's methods are those of its class; a class's names are those of its instances,
    # less the ones that it inherits but cannot serve.
    if inspect.isclass(owner):
        values = {name: value for name, value in values.items() if inspect.isroutine(value)}
    elif not inspect.ismodule(owner):
        return {"names": sorted(values), "signatures": {}}
    signatures = {
        name: parameters(value)
        for name, value in values.items()
        if is_ours(value) and (is_built_by_users(value) if inspect.isclass(value) else True)
    }
    return {"names": sorted(values), "signatures": signatures}


def breaks(old, new):
    """List the ways in which a call that fitted the old parameters could fail with the new."""
    variadic = ("VAR_POSITIONAL", "VAR_KEYWORD")
    old, new = ([p for p in side if p[1] not in variadic] for side in (old, new))
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    problems = []
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            problems.append(f"{name} is gone")
            continue
        new_place, new_kind, new_default = now.pop(name)
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            problems.append(f"{name} is now {new_kind}")
        if kind != "KEYWORD_ONLY" and new_place != place:
            problems.append(f"{name} has moved")
        # None leaves the choice to the model; the frozen outputs show that it is the old one.
        if default is not None and new_default not in (default, "None"):
            problems.append(f"the default of {name} was {default}, and is {new_default}")
    return problems + [f"{name} is new and required" for name, p in now.items() if p[2] is None]
