"""Choosing the terms of a model."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import saestat
from saestat import FayHerriot, InputError, NestedErrorEBLUP, TwoLevelModel, datasets
from saestat._core import selection
from saestat._inference.fence import Wald, adaptive_fence
from tests.core.support import area_model, noisy, unit_model
from tests.helpers.support import close, fit, ignoring, random_areas, random_units


def select(*args, **keywords):
    with ignoring():
        return saestat.select(*args, **keywords)


@pytest.mark.parametrize("criterion", ["aic", "bic", "caic"])
@pytest.mark.parametrize("make", [area_model, unit_model])
def test_exhaustive_search_equals_fitting_every_formula(make, criterion):
    names = ["x", "a", "b"]
    parts = [" + ".join(some) or "1" for k in range(4) for some in combinations(names, k)]
    method = "reml" if criterion == "caic" else "ml"
    values = pd.Series(
        {f"y ~ {s}": getattr(fit(make(f"y ~ {s}"), method), criterion) for s in parts}
    )
    chosen = select(make("y ~ x + a + b"), criterion, search="exhaustive")
    results, path = chosen
    assert list(path["formula"]) == list(values.sort_values().index)
    close(path[criterion], values.sort_values())
    assert results.model.formula == chosen.formula == values.idxmin()
    assert results.method == "reml"
    close(results.mse(), fit(make(values.idxmin())).mse())
    assert chosen.formula in repr(chosen)

    steps = select(make("y ~ x + a + b"), criterion).path
    assert steps["formula"].iloc[-1] == values.idxmin()
    assert steps["chosen"].iloc[-1] and (steps[criterion].diff().dropna() < 0).all()
    assert set(steps["change"].iloc[1:]) <= {"- a", "- b"}


def test_stepwise_search_can_take_a_term_back():
    scores = {"abc": 10, "bc": 9, "c": 8, "ac": 9.5, "cd": 7, "abcd": 11, "": 20}
    terms = selection.Terms(area_model("y ~ x + a + b + size")._data.sample, set(), [])
    letters = {"x": "a", "a": "b", "b": "c", "size": "d", "Intercept": ""}

    class Scored:
        converged = True

        def __init__(self, subset):
            self.caic = scores.get("".join(sorted(letters[name] for name in subset)), 30)

        def fit(self):
            return self

    subsets, columns = selection._compare(Scored, {}, "caic", terms, True)
    assert columns["caic"] == [11, 10, 9, 8, 7]
    assert subsets[-1] == {"Intercept", "b", "size"}


@pytest.mark.parametrize(
    ("formula", "count"),
    [
        ("y ~ x * region", 5),
        ("y ~ x + I(x**2) + I(x**3)", 4),
        ("y ~ 0 + region + C(size > 900) + x", 5),
        ("y ~ x:region + x:C(size > 900)", 3),
        ("np.log(y) ~ center(x) + region", 4),
    ],
)
@pytest.mark.filterwarnings("ignore:The formula computes the response")
def test_every_candidate_respects_marginality_and_is_what_its_formula_says(formula, count):
    path = select(area_model(formula), search="exhaustive").path
    assert len(path) == count
    for row in path.itertuples():
        again = fit(area_model(row.formula), "ml")
        assert len(again.params) == row.n_params
        close(again.aic, row.aic)


def test_candidates_share_their_rows_and_the_choice_is_a_full_result(tmp_path):
    units, means = map(noisy, random_units(1, m=20, unsampled=2))
    units.loc[:9, "a"] = np.nan
    with pytest.warns(saestat.DataWarning):
        model = NestedErrorEBLUP.from_formula("y ~ x + z + a", units, area="area", pop_means=means)
    results = select(model, "bic", keep="z", method="henderson").results
    assert (results.model.formula, results.method) == ("y ~ x + z", "henderson")
    assert results.nobs == len(units) - 10
    assert model.exog_names[-1] == "a"
    again = NestedErrorEBLUP.from_formula("y ~ x + z", units[10:], area="area", pop_means=means)
    results.save(tmp_path / "chosen.pickle")
    new = means[["area", "x", "z"]].assign(x=means["x"] + 1)
    close(
        saestat.load(tmp_path / "chosen.pickle").predict(new), fit(again, "henderson").predict(new)
    )


def test_keep_slopes_contextual_means_arrays_and_fit_options():
    assert select(area_model("y ~ x + a + b"), "bic", keep="a").formula == "y ~ x + a"
    assert select(area_model("y ~ x * a + b"), "bic", keep=["x:a"]).formula == "y ~ x + a + x:a"
    model = unit_model("y ~ x + z + a + b", TwoLevelModel, re_formula="a")
    assert select(model, "bic", keep="z").formula == "y ~ x + z + a"
    for criterion in ("bic", "fence"):
        results, path = select(
            unit_model("y ~ x + z + a", contextual=["a", "x"]),
            criterion,
            keep="z",
            **({"rng": 0} if criterion == "fence" else {}),
        )
        assert list(results.params.index) == ["Intercept", "x", "z", "mean(x)"]
        assert list(path["n_params"][:2]) == [6, 4]

    frame = noisy(random_areas(0, m=40)).assign(const=1.0)
    model = FayHerriot(frame["y"], frame[["a", "const", "x"]], sampling_var=frame["v"])
    chosen = select(model, "bic", self_benchmark="yrh", weights=frame["size"])
    assert (chosen.formula, chosen.results.model.formula) == ("y ~ const + x", None)
    close(chosen.results.predict(frame) @ frame["size"], frame["y"] @ frame["size"])
    path = select(unit_model("y ~ x + a"), level="area").path
    close(path["aic"][0], fit(unit_model("y ~ x + a"), "ml", level="area").aic)


def test_fence_uses_the_weighted_sums_of_squares_and_its_seed():
    model = area_model("y ~ x + a + b + region")
    full, frame = fit(model), noisy(random_areas(0, m=40, unsampled=3)).dropna()
    results, path = select(model, "fence", search="exhaustive", rng=1)
    assert results.model.formula == "y ~ x"
    root = 1 / np.sqrt(full.sigma2_v + frame["v"].to_numpy())
    sums = [
        np.linalg.lstsq(fitted.model.exog * root[:, None], frame["y"] * root, rcond=None)[1][0]
        for fitted in (results, full)
    ]
    close(path["lack_of_fit"][0], sums[0] - sums[1])
    inside = path[path["lack_of_fit"] <= path["fence"]]
    assert inside["n_params"].min() == path["n_params"][0] and path["chosen"][0]
    assert path.equals(select(model, "fence", search="exhaustive", rng=1).path)
    assert not path.equals(select(model, "fence", search="exhaustive", rng=2).path)
    few = select(model, "fence", n_boot=10, rng=1).path
    close(few["frequency"] * 10, (few["frequency"] * 10).round())
    assert list(few["change"].str[:1]) == ["", "-", "-", "-", "-"]


@pytest.mark.slow
@pytest.mark.parametrize("truth", [(0, 0, 0, 0), (20, 5, 0, 0), (5, 5, 5, 5)])
def test_fence_finds_the_smallest_the_largest_and_an_uneven_model(truth):
    rng, hits = np.random.default_rng(0), 0
    candidates = [[0, *some] for k in range(5) for some in combinations(range(1, 5), k)]
    for _ in range(60):
        wald = Wald(np.r_[1, truth] + rng.normal(size=5), np.eye(5))
        chosen = candidates[adaptive_fence(wald, candidates, 300, rng).ranking[0]]
        hits += chosen == [0, *(np.flatnonzero(truth) + 1)]
    assert hits / 60 > 0.7


def test_fence_drops_a_useless_factor_and_keeps_one_of_two_duplicates():
    rng, wide, twins = np.random.default_rng(0), [], []
    cov = np.array([[1, 0, 0], [0, 1, -0.999], [0, -0.999, 1]])
    for _ in range(40):
        wald = Wald(rng.normal(size=11), np.eye(11))
        wide.append(adaptive_fence(wald, [[0], list(range(11))], 300, rng).ranking[0])
        wald = Wald(rng.multivariate_normal([0, 0.3, 0.3], cov), cov)
        twins.append(adaptive_fence(wald, [[0], [0, 1], [0, 2], [0, 1, 2]], 300, rng).ranking[0])
    assert np.mean(wide) < 0.2
    assert np.isin(twins, (1, 2)).mean() > 0.8 and 0 not in twins


@settings(max_examples=2)
@given(st.integers(0, 999))
def test_choice_ignores_units(seed):
    frame = noisy(random_areas(seed), seed)
    scaled = frame.assign(y=frame["y"] * 1e-8, v=frame["v"] * 1e-16, a=frame["a"] * 1e9)
    for criterion, keywords in (("aic", {}), ("caic", {}), ("fence", {"rng": 0})):
        first, second = (
            select(area_model("y ~ x + a + b", data), criterion, **keywords).path
            for data in (frame, scaled)
        )
        assert first[["formula", "chosen"]].equals(second[["formula", "chosen"]])


@pytest.mark.parametrize(
    ("name", "criterion", "keywords"),
    [
        ("PseudoEBLUP", "bic", {"weights": "weight"}),
        ("EBP", "bic", {"transformation": "boxcox"}),
        ("InformativeEBLUP", "bic", {"weights": "weight"}),
        ("SplineEBLUP", "bic", {"spline": "education"}),
        ("RobustEBLUP", "fence", {}),
        ("MQuantile", "fence", {}),
    ],
)
def test_other_models_choose_and_refit_as_themselves(name, criterion, keywords):
    survey, census = datasets.make_survey(16, area_size=60, sample_size=12)
    response = "income" if name == "EBP" else "score"

    def make(terms):
        return getattr(saestat, name).from_formula(
            f"{response} ~ {terms}", noisy(survey), area="area", census=noisy(census), **keywords
        )

    with ignoring(saestat.InferenceWarning):
        seed = {"rng": 0} if criterion == "fence" else {}
        results = select(make("a + education"), criterion, **seed).results
        assert results.model.formula == f"{response} ~ education"
        close(results.predict(census), fit(make("education")).predict(), 1e-6)
    if criterion == "fence":
        with pytest.raises(InputError, match="criterion='fence' needs none"):
            select(make("a + education"), "aic")


def test_a_candidate_that_fails_is_left_out_with_a_warning(monkeypatch):
    plain = selection._quiet_fit

    def failing(model, keywords):
        results = plain(model, keywords)
        results.converged = model.formula != "y ~ x"
        return results

    monkeypatch.setattr(selection, "_quiet_fit", failing)
    with pytest.warns(saestat.ConvergenceWarning, match="model 'y ~ x'"):
        chosen = select(area_model("y ~ x + a"), "bic", search="exhaustive")
    assert chosen.formula == "y ~ x + a"
    assert np.isnan(chosen.path["bic"].iloc[-1])


def test_bad_requests(monkeypatch):
    model, removed = area_model("y ~ x + a + b"), fit(area_model("y ~ x"))
    removed.remove_data()
    frame = random_areas(0)
    exact = area_model("y ~ x", frame.assign(v=frame["v"] * (frame.index > 0)), zero_var="exact")
    monkeypatch.setattr(selection, "MOST_MODELS", 7)
    for arguments, keywords, message in [
        ((fit(model),), {}, "Pass results.model"),
        ((model, "cp"), {}, "choose from"),
        ((model,), {"search": "all"}, "choose from"),
        ((model,), {"search": "exhaustive"}, "over 7 models"),
        ((model,), {"rng": 1}, "rng cannot apply"),
        ((model,), {"keep": "xx"}, "Did you mean 'x'"),
        ((model,), {"keep": 1}, "keep must name"),
        ((model,), {"keep": ["x", "a", "b"]}, "nothing to choose"),
        ((unit_model("y ~ x", TwoLevelModel),), {}, "nothing to choose"),
        ((removed.model,), {}, "remove_data"),
        ((exact,), {}, "no maximum"),
    ]:
        with pytest.raises(InputError, match=message):
            select(*arguments, **keywords)
    with pytest.raises(TypeError, match="Did you mean 'criterion'"):
        select(model, criteria="bic")
