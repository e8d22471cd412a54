"""Rates and counts: the binomial and the Poisson mixed model."""
