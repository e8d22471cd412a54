"""A small survey and census, and every model that can be built from them."""

import io
import re
import warnings

import numpy as np
import pandas as pd

import saestat as sae

UNIT_MODELS = {
    "NestedErrorEBLUP": {},
    "PseudoEBLUP": {"weights": "w"},
    "TwoLevelModel": {"re_formula": "1"},
    "RobustEBLUP": {},
    "MQuantile": {},
    "InformativeEBLUP": {"weights": "w"},
    "EBP": {},
    "SplineEBLUP": {"spline": "x", "knots": 3},
}
SCHOOLING = ["none", "primary", "secondary", "degree"]


def tables():
    """Return a survey, whose z runs lower than that of its census."""
    g = np.random.default_rng(0)
    area = np.repeat(np.arange(20), 60)
    census = pd.DataFrame({"area": area, "x": g.integers(1, 7, 1200), "w": g.uniform(5, 7, 1200)})
    census["z"] = g.gamma(4, 1, 1200) + (np.arange(1200) % 60 >= 10)
    census["school"] = g.choice(SCHOOLING, 1200)
    census["fips"] = g.choice([1001, 2001, 10001, 11001], 1200)
    y = 20 + 2 * census["x"] + census["z"] + g.normal(size=20)[area] + g.normal(size=1200)
    return census.assign(y=y).groupby("area").head(10), census


def area_table():
    g = np.random.default_rng(1)
    table = pd.DataFrame({"area": np.arange(1, 31), "x": g.normal(5, 1, 30)})
    return table.assign(v=g.uniform(0.3, 1, 30), y=table["x"] + g.normal(0, 2, 30))


def build(formula, survey, name="NestedErrorEBLUP", **keywords):
    keywords = {"area": "area", "eval_env": {"np": np, "pd": pd}} | UNIT_MODELS[name] | keywords
    return getattr(sae, name).from_formula(formula, survey, **keywords)


def predict(formula, survey, census, **keywords):
    return build(formula, survey, census=census, **keywords).fit().predict()


def same(first, second):
    np.testing.assert_allclose(first, second, rtol=1e-6)


def put(table, column, value, rows):
    table = table.astype({column: float})
    table.loc[rows, column] = value
    return table


def through_stata(table, labels=None, **keywords):
    file = io.BytesIO()
    table.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **keywords)


def messages(action):
    """Return what an action says in warnings about the data, and in its error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            action()
            error = []
        except sae.InputError as refusal:
            error = [str(refusal)]
    return [str(w.message) for w in caught if w.category is sae.DataWarning] + error


def quoted_code(message):
    return re.findall("`(.*?)`", message)


def follow(code, data):
    """Run a line of code from a message."""
    return eval(code, {"data": data, "pandas": pd, "numpy": np})
