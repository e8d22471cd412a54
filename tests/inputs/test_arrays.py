"""Population means without labels."""

import numpy as np
import pytest

from saestat import InputError
from tests.helpers.support import close, fit


def test_population_means_as_an_array(unit_case):
    data, means = unit_case.data, unit_case.means[:-2]
    keywords = (
        {"weights": data["w"]}
        if "weights" in unit_case.keywords
        else {"pop_size": means["N"].to_numpy()}
    )
    x = lambda frame: np.c_[np.ones(len(frame)), frame["x"]]
    model = unit_case.cls(data["y"], x(data), area=data["area"], pop_means=x(means), **keywords)
    close(fit(model).mse(), unit_case.fit().mse()[:-2], 1e-5)
    with pytest.raises(InputError, match="a row for each of the 15 sampled areas"):
        unit_case.cls(
            data["y"], x(data), area=data["area"], pop_means=x(unit_case.means), **keywords
        )
