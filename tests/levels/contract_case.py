from dataclasses import replace

from saestat import EBP, FayHerriot, NestedErrorEBLUP, PseudoEBLUP
from tests.helpers.cases import Case
from tests.helpers.support import fit
from tests.unit.ebp.contract_case import CASES as EBP_CASES


def psu(data):
    """The lower and the upper half of each area by x, whose slope differs between areas."""
    x = data.groupby("area")["x"]
    return ((x.rank(pct=True) > 0.5) & (x.transform("size") > 3)).astype(int).rename("psu")


class InRegions(Case):
    """Five regions, which no term of the battery's formulas stands for."""

    def drawn(self, seed=0, m=15):
        data = super().drawn(seed, m).data
        zone = data["area"] % 5
        return replace(self, data=data.assign(region=zone, y=data["y"] + zone))


class AreasApart(Case):
    """The census case's bend sets the halves of an area apart, so its areas must differ more."""

    def drawn(self, seed=0, m=15):
        case = super().drawn(seed, m)
        shift = 4 * (case.data["area"] % 4)
        return replace(case, data=case.data.assign(y=case.data["y"] + shift))


def unweighted(case):
    data = case.data
    return fit(NestedErrorEBLUP.from_formula("y ~ x", data, area="area", cluster=psu(data)), "ml")


NESTED = {"lacks": {"jackknife"}, "variant": " with levels"}
CASES = [
    Case(NestedErrorEBLUP, "pop_means", {"pop_size": "N", "cluster": psu}, **NESTED),
    Case(PseudoEBLUP, "pop_means", {"weights": "w", "cluster": psu}, ml_fit=unweighted, **NESTED),
    InRegions(FayHerriot, None, {"sampling_var": "v", "region": "region"}, **NESTED),
    AreasApart(EBP, "census", {"cluster": psu}, EBP_CASES[0].lacks, variant=" with levels"),
]
