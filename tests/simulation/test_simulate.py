"""Running a study: estimators, failures, seeds and bad input."""

import numpy as np
import pandas as pd
import pytest

import saestat
from saestat import (
    FayHerriot,
    InputError,
    NestedErrorEBLUP,
    PseudoEBLUP,
    direct_estimates,
)
from saestat.simulation import (
    PPS,
    SRS,
    Estimator,
    FixedSample,
    NormalAreas,
    NormalUnits,
    Stratified,
)
from tests.helpers.support import close
from tests.simulation.support import FIXED, MEAN, SURVEY, UNEVEN, UNITS, run


def test_functions_may_return_series_frames_results_or_estimates():
    def fitted(sample):
        return NestedErrorEBLUP.from_formula("y ~ x", sample, area="area", census=UNITS).fit()

    estimators = {
        "results": fitted,
        "frame": lambda sample: fitted(sample).get_prediction().summary_frame()[["estimate", "se"]],
        "series": lambda sample: fitted(sample).predict().iloc[:0:-1],
    }
    study = run(estimators, n_rep=2, keep=True)
    kept = study.replicates().set_index("estimator")
    frame, results = kept.loc["frame"], kept.loc["results"]
    close(frame[["estimate", "mse"]], results[["estimate", "mse"]])
    # A table without ends gets the normal interval, and results their own default.
    close(frame["ci_upper"] - frame["estimate"], 1.959964 * frame["mse"] ** 0.5, 1e-6)
    assert (results["ci_upper"].to_numpy() >= frame["ci_upper"].to_numpy() - 1e-9).all()
    close(
        kept.loc["series", "estimate"],
        kept.loc["results"].eval("estimate").where(kept.loc["results", "area"] != "a00"),
    )
    assert study.summary_frame().query("measure == 'bias'")["n_areas"].tolist() == [12, 12, 11]
    assert list(study.params["results"]) == ["Intercept", "x", "sigma2_v", "sigma2_e"]


def test_failures_are_left_out_and_counted():
    def fragile(sample):
        if sample["unit"].sum() % 3 == 0:
            raise ZeroDivisionError("unlucky")
        return sample.groupby("area")["y"].mean() * (np.inf if sample["unit"].sum() % 7 == 0 else 1)

    with pytest.warns(saestat.ConvergenceWarning, match="'fragile' failed in .* of 30"):
        study = run(MEAN | {"fragile": fragile}, n_rep=30, keep=True)
    assert study.n_failed.tolist() == [0, len(study.failures)]
    assert set(study.failures["reason"].str[:9]) == {"ZeroDivis", "Arithmeti"}
    kept = study.replicates().query("estimator == 'mean'")
    kept = kept[~kept["replicate"].isin(study.failures["replicate"])]
    close(study.table().loc["fragile", "bias"], (kept["estimate"] - kept["truth"]).mean())


def test_a_run_with_no_success_is_an_error():
    outcomes = iter([UNITS.groupby("area")["y"].mean(), None, None])
    with pytest.raises(InputError, match="Every replicate failed"):
        run({"tiring": lambda sample: next(outcomes)}, n_rep=2)


def test_a_warning_is_shown_once():
    with pytest.warns(saestat.DataWarning, match="In some replicates of 'fh'") as caught:
        run({"fh": Estimator(SURVEY, "y ~ x")}, design=UNEVEN)
    assert [w.category for w in caught].count(saestat.DataWarning) == 1


def noisy(sample, rng):
    sample["y"] += rng.normal()
    return sample.groupby("area")["y"].mean()


RANDOM = {
    "noisy": noisy,
    "boot": Estimator(SURVEY, "y ~ x", predict={"mse": "bootstrap", "n_boot": 4}),
}


def test_a_seed_fixes_everything_and_nothing_else_changes(capsys):
    before, state = UNITS.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    first, again = (run(RANDOM | MEAN, n_rep=2, keep=True).replicates() for _ in range(2))
    pd.testing.assert_frame_equal(first, again)
    assert not capsys.readouterr().err
    alone = run(n_rep=12, keep=True, progress=True).replicates()
    assert "12/12" in capsys.readouterr().err
    close(alone["estimate"][:24], first["estimate"][48:], rtol=0)
    assert not run(rng=2).table().equals(run().table())
    pd.testing.assert_frame_equal(UNITS, before)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


@pytest.mark.slow
def test_workers_do_not_change_the_result():
    estimators = RANDOM | {"unit": Estimator(NestedErrorEBLUP, "y ~ np.log(x)")}
    one, two = (run(estimators, n_rep=25, n_jobs=jobs).summary_frame(True) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


@pytest.mark.slow
def test_an_indicator_of_the_ebp_is_judged_against_its_own_truth():
    poor = (UNITS["y"] < 32).groupby(UNITS["area"]).mean()
    own = Estimator(
        saestat.EBP, "y ~ x", threshold=32, predict={"indicator": "head_count", "n_boot": 20}
    )
    table = run({"EBP": own}, truth=poor, n_rep=20).table()
    assert table["mse"].item() < poor.var() / 3 and table["coverage"].item() > 0.7


def test_areas_may_have_several_labels_in_columns_or_the_index():
    estimators = {"eblup": Estimator(NestedErrorEBLUP, "y ~ x"), "fh": Estimator(SURVEY, "y ~ x")}
    plain = run(estimators, design=FixedSample("chosen"), model=FIXED["model"])
    data = UNITS.set_index("region")
    study = run(estimators, data, area=["area", "region"], **FIXED)
    close(study.table(), plain.table())
    assert list(study.summary_frame(True))[:4] == ["estimator", "measure", "area", "region"]


def holed(column):
    return UNITS.assign(**{column: UNITS[column].where(UNITS.index != 3)})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"y": "Y"}, "Did you mean 'y'"),
        ({"area": None}, "area is needed"),
        ({"data": holed("y")}, "'y' is missing .* row 3"),
        ({"data": holed("area")}, "'area' is missing .* row 3"),
        ({"data": UNITS[:0]}, "no rows"),
        ({"weight_name": "x"}, "overwrite"),
        ({"n_rep": 1}, "n_rep"),
        ({"alpha": 95}, "alpha=0.05"),
        ({"design": None}, "Nothing would vary"),
        ({"design": FixedSample("chosen")}, "Nothing would vary"),
        ({"design": "srs"}, "design must be"),
        ({"design": SRS(10_000)}, "exceeds"),
        ({"design": Stratified(31)}, "exceeds the population of area 'a00'"),
        ({"design": Stratified(2.5)}, "whole number"),
        ({"design": Stratified({"a00": 2})}, "no value for areas 'a01'"),
        ({"design": Stratified("unit")}, "constant within strata"),
        ({"design": PPS(3, "unit")}, "size must be finite and positive"),
        (FIXED | {"design": FixedSample("x")}, "True or False"),
        ({"model": NormalUnits("x", 1.0)}, "either sigma2_v or cov_re"),
        ({"model": NormalUnits("x", -1.0, 1.0)}, "cannot be negative"),
        ({"model": NormalUnits("x", 1.0, cov_re=pd.DataFrame([[1, 2], [2, 1]]))}, "semi-definite"),
        ({"model": NormalUnits}, "model must be"),
        ({"model": NormalAreas(0, 1, 1)}, "design cannot apply"),
        ({"model": NormalAreas(0, 1, 1), "design": None}, "one row for each area"),
        (FIXED | {"truth": np.mean}, "truth cannot apply"),
        ({"truth": pd.Series({"a00": 1.0})}, "no finite value for areas 'a01'"),
        ({"estimators": [np.mean]}, "must be a dict"),
        ({"estimators": {"e": FayHerriot}}, "an Estimator or a function"),
        ({"estimators": {"e": Estimator(NestedErrorEBLUP, "np.log(y) ~ x")}}, "truth="),
        ({"estimators": {"e": lambda sample: [1]}}, "must return a Series"),
        ({"estimators": {"e": lambda sample: sample["y"]}}, "indexed by area"),
        ({"estimators": {"e": Estimator(PseudoEBLUP, "y ~ x")}}, "'e' fails .* survey weights"),
    ],
)
def test_bad_input_names_its_remedy(keywords, message):
    with pytest.raises(InputError, match=message):
        run(**keywords)


def test_bad_estimators_and_requests_name_their_remedy():
    for arguments, keywords, message in [
        ((np.mean, "y"), {}, "as it is"),
        ((FayHerriot, "y ~ x"), {"fit": "ml"}, "dict of keywords"),
        ((FayHerriot, "y ~ x"), {"area": "area"}, "area cannot apply"),
        ((FayHerriot, "y ~ x"), {"predict": {"rng": 1}}, "rng cannot apply"),
        ((direct_estimates, "y"), {"fit": {"method": "ml"}}, "fit cannot apply"),
    ]:
        with pytest.raises(InputError, match=message):
            Estimator(*arguments, **keywords)
    with pytest.raises(TypeError, match="fit={'method'"):
        Estimator(FayHerriot, "y ~ x", method="ml")
    with pytest.raises(TypeError, match="Did you mean 'rng'"):
        run(seed=1)
    study = run()
    with pytest.raises(InputError, match="keep=True"):
        study.replicates()
    with pytest.raises(InputError, match="Did you mean 'rrmse'"):
        study.table("rmse")
