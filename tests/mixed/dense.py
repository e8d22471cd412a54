"""A covariance structure by dense matrices: the slow counterpart of those in the package."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from saestat._mixed.covariance import Covariance, Factor


class Dense(Covariance):
    """V = errors + Z G Z'. blocks(theta) gives each effect's G, with any unsampled entries."""

    def __init__(self, errors, z, blocks, parameters):
        self.errors, self.z, self.blocks, self.parameters = errors, z, blocks, parameters

    def g(self, theta):
        return linalg.block_diag(*self.blocks(theta))

    def slopes(self, theta):
        return np.array([self.g(theta + 1e-20j * e).imag / 1e-20 for e in np.eye(len(theta))])

    def at(self, theta):
        return DenseFactor(self, self.g(theta), self.slopes(theta))

    def tangent(self, theta, step):
        slopes = self.slopes(theta)
        return DenseFactor(self, self.g(theta) + np.tensordot(step, slopes, 1), slopes)


@dataclass
class DenseFactor(Factor):
    structure: Dense
    g: np.ndarray
    slopes: np.ndarray

    def __post_init__(self):
        self.z = np.hstack(self.structure.z)
        self.v = self.structure.errors + self.z @ self.g @ self.z.T
        self.v_k = self.z @ self.slopes @ self.z.T

    def logdet(self):
        return np.linalg.slogdet(self.v)[1]

    def solve(self, columns):
        return np.linalg.solve(self.v, columns)

    def traces(self):
        return np.einsum("ab,kba->k", np.linalg.inv(self.v), self.v_k)

    def products(self, columns):
        return columns.T @ self.v_k @ columns

    def effects(self, columns):
        ends = np.cumsum([z.shape[1] for z in self.structure.z])
        return np.split(self.g @ self.z.T @ self.solve(columns), ends[:-1])

    def variance(self, loads):
        load = np.hstack([part.toarray() for part in loads])
        left = self.g - self.g @ self.z.T @ self.solve(self.z @ self.g)
        return np.diag(load @ left @ load.T)


def prasad_rao_g3(structure, theta, loads, cov):
    """tr[(db/dtheta) V (db/dtheta)' cov], from the definition."""
    load, at = np.hstack([part.toarray() for part in loads]), structure.at(theta)
    weights = at.solve(at.z @ at.g @ load.T)
    moves = at.solve(at.z @ at.slopes @ load.T - at.v_k @ weights)
    return np.einsum("kai,ab,lbi,kl->i", moves, at.v, moves, cov, optimize=True)
