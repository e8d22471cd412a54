"""A survey and its census, and the EBP on them."""

import numpy as np

from saestat import (
    EBP,
    datasets,
)
from tests.helpers.support import fit

FORMULA = "income ~ education + rooms"


SURVEY, CENSUS = datasets.make_survey(12, area_size=80, sample_size=15, n_unsampled=2)


SURVEY["income"] *= np.exp(0.35 * np.sin(SURVEY["area"]))  # area effects that 10 areas can show


def ebp(survey=SURVEY, census=CENSUS, formula=FORMULA, **keywords):
    return fit(EBP.from_formula(formula, survey, area="area", census=census, **keywords))
