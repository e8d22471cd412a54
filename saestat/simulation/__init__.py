"""Judging estimators by repeated sampling from a population, or from a model."""

from ._designs import PPS, SRS, FixedSample, Stratified
from ._estimator import Estimator
from ._responses import NormalAreas, NormalUnits
from ._results import Simulation
from ._run import simulate
from ._two_stage import TwoStage

__all__ = [
    "PPS",
    "SRS",
    "Estimator",
    "FixedSample",
    "NormalAreas",
    "NormalUnits",
    "Simulation",
    "Stratified",
    "TwoStage",
    "simulate",
]
