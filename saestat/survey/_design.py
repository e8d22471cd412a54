"""How a survey was drawn, in terms of its file's columns."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from .._inputs import options
from .._inputs.messages import show
from ..exceptions import InputError

LONELY_RULES = ("adjust", "average", "certainty", "missing", "raise")
REPLICATE_TYPES = ("jk1", "jkn", "brr", "fay", "bootstrap", "sdr")


class SurveyDesign:
    """The design of a survey. It names columns, so one design serves any file that has them.

    Give either how the sample was drawn (`strata` to `calibration`), for variances by
    linearisation, or `replicate_weights`.

    Parameters
    ----------
    weights : str, optional
        The final weights. By default those that `fpc` implies, or else equal ones.
    strata : str or list of str, optional
    psu : str or list of str, optional
        The primary sampling units, whose labels count within their stratum. By default the
        rows. A list is one compound key, not a list of stages.
    ssu : str or list of str, optional
        The units of the second stage, within their PSU. By default the rows. They enter the
        variance only with `fpc`; without it, the spread of the PSUs covers every stage.
    fpc : str or list of str, optional
        The finite-population correction: a column with each stratum's number of PSUs in the
        population, or its sampling fraction. A second column does the same for the SSUs of
        each PSU. A stage without one counts as drawn with replacement.
    lonely_psu : {"adjust", "average", "certainty", "missing", "raise"}, optional
        The rule for a stratum with one sampled PSU, or a PSU with one sampled SSU, unless
        `fpc` says that it is the only one: compare it with the mean of all; give it the
        average variance of the area's other strata; let it add no variance; make its areas'
        variances NaN; or refuse. By default "adjust", with a warning.
    calibration : str, optional
        A formula of the variables to which `weights` were post-stratified, raked or
        calibrated, such as ``"C(sex) * C(age_group)"``. The weights are not changed. If the
        file has the weights from before, name them on the left: ``"base_weight ~ C(sex)"``.
    replicate_weights : list of str, or str, optional
        The columns, or a regular expression that is searched for in their names. They must
        be full weights, not factors.
    replicate_type : {"jk1", "jkn", "brr", "fay", "bootstrap", "sdr"}, optional
        With R replicates it sets `scale` to (R - 1) / R for "jk1", 1 / R for "brr",
        1 / (R - 1) for "bootstrap" and 4 / R for "sdr" (the ACS and CPS). "jkn" needs
        `rscales`, and "fay" needs ``scale=1 / (R * (1 - rho) ** 2)``.
    scale : float, optional
    rscales : array_like, optional
        The variance is ``scale * sum(rscales * (replicate - centre) ** 2)``.
    centre : {"estimate", "replicates"}
        The full sample's estimate, or the mean of the replicates' estimates.

    Examples
    --------
    >>> from saestat import SurveyDesign
    >>> SurveyDesign("weight", strata="region", psu="village")
    SurveyDesign(weights='weight', strata='region', psu='village')
    >>> acs = SurveyDesign("PWGTP", replicate_weights="PWGTP[0-9]+", replicate_type="sdr")
    """

    @options.strict
    def __init__(
        self,
        weights: Any = None,
        *,
        strata: Any = None,
        psu: Any = None,
        ssu: Any = None,
        fpc: Any = None,
        lonely_psu: str | None = None,
        calibration: str | None = None,
        replicate_weights: Any = None,
        replicate_type: str | None = None,
        scale: float | None = None,
        rscales: Any = None,
        centre: str = "estimate",
    ) -> None:
        if lonely_psu is not None:
            lonely_psu = options.choice(lonely_psu, "lonely_psu", LONELY_RULES)
        if replicate_type is not None:
            replicate_type = options.choice(replicate_type, "replicate_type", REPLICATE_TYPES)
        self.weights = weights
        self.strata = strata
        self.psu = psu
        self.ssu = ssu
        self.fpc = fpc
        self.lonely_psu = lonely_psu
        self.calibration = calibration
        self.replicate_weights = _columns_or_pattern(replicate_weights)
        self.replicate_type = replicate_type
        self.scale = None if scale is None else options.number(scale, "scale", 0)
        self.rscales = None if rscales is None else _rscales(rscales)
        self.centre = options.choice(centre, "centre", ("estimate", "replicates"))
        if replicate_weights is None:
            self._check_stages()
        else:
            self._check_replicates()

    @property
    def _fpc_by_stage(self) -> list[Any]:
        if self.fpc is None:
            return []
        several = isinstance(self.fpc, (list, tuple)) and all(
            isinstance(part, str) or np.ndim(part) for part in self.fpc
        )
        return list(self.fpc) if several else [self.fpc]

    @property
    def _has_second_stage(self) -> bool:
        """Whether the second stage has a term of its own in the variance."""
        stages = len(self._fpc_by_stage)
        return stages == 2 or (stages == 1 and self.ssu is not None)

    @property
    def _weights_only(self) -> bool:
        parts = self.strata, self.psu, self.fpc, self.calibration, self.replicate_weights
        return all(part is None for part in parts)

    def _check_stages(self) -> None:
        options.inapplicable(
            "without replicate_weights",
            replicate_type=self.replicate_type,
            scale=self.scale,
            rscales=self.rscales,
            centre=None if self.centre == "estimate" else self.centre,
        )
        if self.fpc is not None and len(self._fpc_by_stage) not in (1, 2):
            raise InputError("fpc takes a column for the first stage, and one for the second.")
        if self.psu is None:
            options.inapplicable("without psu", ssu=self.ssu)
            if self._has_second_stage:
                raise InputError("A second fpc needs psu, the clusters of the first stage.")
        if self.strata is None and not self._has_second_stage:
            options.inapplicable("without strata", lonely_psu=self.lonely_psu)
        if self.calibration is not None:
            if not isinstance(self.calibration, str):
                raise InputError(
                    f"calibration must be a formula such as 'C(sex) + age', not "
                    f"{show(self.calibration)}."
                )
            if self.weights is None:
                raise InputError("calibration describes the weights, so it needs weights.")

    def _check_replicates(self) -> None:
        options.inapplicable(
            "with replicate_weights, which already carry the design and any calibration",
            strata=self.strata,
            psu=self.psu,
            ssu=self.ssu,
            fpc=self.fpc,
            lonely_psu=self.lonely_psu,
            calibration=self.calibration,
        )
        if self.weights is None:
            raise InputError("replicate_weights need weights, those of the full sample.")
        if self.scale is not None:
            return
        if self.replicate_type is None:
            raise InputError(
                f"replicate_weights need replicate_type ({', '.join(REPLICATE_TYPES)}) or scale. "
                "The survey's documentation gives them."
            )
        if self.replicate_type == "fay":
            raise InputError(
                "replicate_type='fay' needs scale=1 / (R * (1 - rho) ** 2), for R replicates and "
                "Fay's coefficient rho."
            )
        if self.replicate_type == "jkn" and self.rscales is None:
            raise InputError(
                "replicate_type='jkn' needs rscales: (n - 1) / n for each replicate, where n is "
                "the number of PSUs in the stratum from which it drops one."
            )

    def _replicate_factors(self, count: int) -> Any:
        """Return the factor of each replicate's squared deviation."""
        if self.rscales is not None and len(self.rscales) != count:
            raise InputError(f"rscales has {len(self.rscales):,} values for {count:,} replicates.")
        scale = self.scale
        if scale is None:
            scale = {
                "jk1": (count - 1) / count,
                "jkn": 1.0,
                "brr": 1 / count,
                "bootstrap": 1 / (count - 1),
                "sdr": 4 / count,
            }[str(self.replicate_type)]
        return scale * (np.ones(count) if self.rscales is None else self.rscales)

    def __repr__(self) -> str:
        parts = [
            f"{name}={value!r}" if _is_short(value) else f"{name}=<{len(value):,} values>"
            for name, value in vars(self).items()
            if value is not None and not (name == "centre" and value == "estimate")
        ]
        return f"SurveyDesign({', '.join(parts)})"


def _is_short(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return len(value) < 5
    return isinstance(value, str) or not hasattr(value, "__len__")


def _columns_or_pattern(spec: Any) -> Any:
    if spec is None or isinstance(spec, re.Pattern):
        return spec
    if isinstance(spec, str):
        try:
            re.compile(spec)
        except re.error as error:
            raise InputError(
                f"replicate_weights={spec!r} is not a regular expression: {error}."
            ) from None
        return spec
    if np.ndim(spec) != 1:
        raise InputError(
            "replicate_weights must be a list of column names, or a regular expression."
        )
    return list(spec)


def _rscales(spec: Any) -> Any:
    try:
        values = np.array(spec, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not np.isfinite(values).all() or (values < 0).any() or not values.any():
        raise InputError("rscales must hold a non-negative number for each replicate.")
    return values


def one_design(design: Any, **short_form: Any) -> SurveyDesign:
    """Return the design of a call that takes `design`, or else its keywords one by one."""
    if design is None:
        return SurveyDesign(**short_form)
    if not isinstance(design, SurveyDesign):
        raise InputError(f"design must be a saestat.SurveyDesign, not {type(design).__name__}.")
    options.inapplicable("beside design=; put all of them in the SurveyDesign", **short_form)
    return design
