"""A study's measures and their Monte Carlo errors."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from saestat.simulation import (
    SRS,
    Stratified,
)
from tests.helpers.support import close
from tests.simulation.support import UNITS, run


def test_the_sample_mean_has_its_textbook_variance():
    found = run(n_rep=3000, design=Stratified(8)).summary_frame(by_area=True)
    by_area = UNITS.groupby("area")["y"]
    variance = by_area.var() / 8
    exact = {"bias": 0 * variance, "mse": variance * (1 - 8 / by_area.size())}
    for measure, value in (exact | {"estimated_mse": variance}).items():
        own = found[found["measure"] == measure].set_index("area")
        assert (abs(own["value"] - value) < 4 * own["mc_se"]).all()
    errors = found.loc[found["measure"] == "bias", "mc_se"]
    close(errors, np.sqrt(exact["mse"] / 3000), rtol=0.25)


def test_measures_and_their_errors_follow_from_the_replicates():
    # Some areas have no unit or one, and so no estimate or no variance.
    study = run(design=SRS(30), n_rep=25, keep=True, alpha=0.2)
    kept = study.replicates().dropna(subset="estimate")
    assert kept["mse"].isna().any() and len(kept) < 25 * 12
    close(kept["ci_upper"] - kept["estimate"], stats.norm.ppf(0.9) * np.sqrt(kept["mse"]))

    def measures(frame):
        error, truth, has = frame["estimate"] - frame["truth"], frame["truth"], frame["mse"].notna()
        covers = frame["ci_lower"].le(truth) & frame["ci_upper"].ge(truth)
        parts = frame[["truth", "mse"]].assign(
            error=error,
            square=error**2,
            relative=abs(error / truth),
            matched=(error**2).where(has),
            estimate=frame["estimate"].where(has),
            covers=covers.astype(float).where(has),
            length=frame["ci_upper"] - frame["ci_lower"],
        )
        m = {k: v.to_numpy() for k, v in parts.groupby(frame["area"]).mean().items()}
        signed = {
            "bias": m["error"],
            "rel_bias": m["error"] / m["truth"],
            "mse_rel_bias": m["mse"] / m["matched"] - 1,
        }
        return (
            signed
            | {f"abs_{name}": abs(values) for name, values in signed.items()}
            | {"mse": m["square"], "rrmse": np.sqrt(m["square"]) / m["truth"]}
            | {"estimated_mse": m["mse"], "estimated_rrmse": np.sqrt(m["mse"]) / m["estimate"]}
            | {"abs_rel_error": m["relative"], "coverage": m["covers"], "length": m["length"]}
        )

    whole, without = measures(kept), [measures(kept[kept["replicate"] != r]) for r in range(25)]
    overall, by_area = study.summary_frame().set_index("measure"), study.summary_frame(True)
    assert set(overall.index) == set(whole) and (overall["n_areas"] == 12).all()
    for name, values in whole.items():
        own, others = by_area[by_area["measure"] == name], np.array([w[name] for w in without])
        close(own[["value", "mc_se"]].T, [values, np.sqrt(24 * others.var(axis=0))])
        error = np.sqrt(24 * others.mean(axis=1).var())
        close(overall.loc[name, ["value", "mc_se"]], [values.mean(), error])
        close(
            [study.table(name).iloc[0, 0], study.table(mc_se=True)[name].item()],
            [values.mean(), error],
        )
    close(by_area.loc[by_area["measure"] == "bias", "n_rep"], kept.groupby("area").size())
    assert "25 replicates, 80% intervals" in repr(study) and "coverage" in repr(study)


@settings(max_examples=4)
@given(st.integers(-8, 8))
def test_relative_measures_do_not_depend_on_units(power):
    plain, scaled = (run(data=UNITS.assign(y=UNITS["y"] * k)).table() for k in (1, 10.0**power))
    free = ["rel_bias", "rrmse", "mse_rel_bias", "coverage"]
    close(scaled[free], plain[free])
    close(scaled["mse"], plain["mse"] * 100.0**power)
