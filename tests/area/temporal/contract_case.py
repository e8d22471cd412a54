from dataclasses import replace

import numpy as np

from saestat import TemporalFayHerriot
from tests.area.temporal.support import random_panel
from tests.helpers.cases import Case


class PanelCase(Case):
    """Rows are areas in periods. The last area has two of them, and no sample."""

    def drawn(self, seed=0, m=15):
        data = random_panel(seed, m + 1, 5, area_var=4, time_var=3, rho=0.3).iloc[:-3].copy()
        data.loc[len(data) - 2 :, ["y", "v"]] = np.nan
        return replace(self, data=data)

    @property
    def n_areas(self):
        return len(self.data)


CASES = [
    PanelCase(
        TemporalFayHerriot,
        keywords={"sampling_var": "v", "period": "period", "sampling_corr": 0.2},
        lacks={"jackknife"},
    )
]
