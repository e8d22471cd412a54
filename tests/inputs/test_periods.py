"""Years stacked in a model that has no time effects."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from saestat import BinomialEBP, InferenceWarning, NestedErrorEBLUP
from tests.helpers.support import close, fit

AREAS, YEARS, UNITS, SD_AREA, SD_YEAR = 80, 4, 40, 0.8, 0.3


@pytest.mark.parametrize(("cls", "y"), [(NestedErrorEBLUP, "score"), (BinomialEBP, "case")])
def test_stacked_years_are_noticed_and_regions_mend_the_errors(cls, y):
    rng = np.random.default_rng(0)
    cells = pd.DataFrame({"id": np.repeat(range(AREAS), YEARS), "year": [*range(2020, 2024)] * 80})
    effect = np.repeat(rng.normal(0, SD_AREA, AREAS), YEARS) + rng.normal(0, SD_YEAR, len(cells))
    units, effect = cells.loc[cells.index.repeat(UNITS)], np.repeat(effect, UNITS)
    units = units.reset_index(drop=True).assign(
        score=effect + rng.normal(0, 2, len(units)),
        case=1 * (rng.random(len(units)) < special.expit(effect)),
    )
    keywords = {"area": ["id", "year"], "pop_means": cells}
    with pytest.warns(InferenceWarning, match="same 80 areas recur.*'year'.*region="):
        plain = cls.from_formula(f"{y} ~ 1", units, **keywords)
    mended = cls.from_formula(f"{y} ~ 1", units, region="id", **keywords)
    true_se = np.sqrt(SD_AREA**2 / AREAS + SD_YEAR**2 / len(cells) + 4 / len(units))
    assert fit(plain).bse.iloc[0] < 0.7 * true_se
    close(fit(mended).bse.iloc[0], true_se, 0.2)
