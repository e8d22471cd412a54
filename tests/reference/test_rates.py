"""BinomialEBP and PoissonEBP against lme4, and against integrals at its parameters."""

import numpy as np
import pytest

from saestat import BinomialEBP, PoissonEBP
from tests.helpers.support import close
from tests.reference.support import expected, reference_data


def logit_unit():
    data = reference_data("contraception.csv")
    formula = "use ~ age + I(age**2) + urban + children"
    return BinomialEBP.from_formula(formula, data, area="district", census=data)


def binomial_area():
    data = reference_data("cbpp.csv")
    return BinomialEBP.from_formula("cases ~ C(period)", data, area="area", trials="size")


def poisson_area():
    data = reference_data("lip_cancer.csv")
    return PoissonEBP.from_formula("cases ~ aff", data, area="area", exposure="expected")


MODELS = [logit_unit, binomial_area, poisson_area]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("method", "key"), [("laplace", "laplace"), ("ml", "agq25")])
def test_fits_of_lme4(model, method, key):
    results, values = model().fit(method), expected(model.__name__)[key]
    close(results.llf, values["llf"], 0, 1e-6)
    close(results.params, values["params"], 0, 1e-5)
    close(results.bse, values["bse"], 1e-4)
    close(results.sigma2_v, values["sigma2_v"], 1e-5)
    close(results.random_effects, values["mode"], 0, 1e-5)


@pytest.mark.parametrize("model", MODELS)
def test_estimates_are_the_conditional_means(model):
    results, values = model().fit("ml"), expected(model.__name__)["agq25"]["by_integration"]
    close(results.predict(), values["best_predictor"], 1e-5)
    close(results._own_predictor.curves.variance, values["posterior_var"], 1e-4)
    assert (results.mse() > values["posterior_var"]).all()


def test_nested_fit_of_lme4():
    values = expected("logit_nested")["laplace"]
    model = BinomialEBP.from_formula(
        "immunised ~ age2plus + rural + indigenous",
        reference_data("immunisation.csv"),
        area="community",
        cluster="mother",
    )
    results = model.fit("laplace")
    close(results.llf, values["llf"], 0, 1e-4)
    close(np.r_[results.params, results.bse], values["params"] + values["bse"], 1e-3)
    close(results.sigma2_v, values["area_level"]["sigma2"], 1e-3)
    close(results.sigma2_cluster, values["cluster_level"]["sigma2"], 1e-3)
    close(results.random_effects, values["area_level"]["mode"], 0, 1e-3)
    labels = [f"{mother}:{community}" for community, mother in results.cluster_effects.index]
    modes = dict(zip(*map(values["cluster_level"].get, ("label", "mode")), strict=True))
    close(results.cluster_effects, [modes[label] for label in labels], 0, 1e-3)
    # Mothers have one to three children, too few for Laplace's approximation.
    assert model.fit("ml").sigma2_cluster > 4 * results.sigma2_cluster
