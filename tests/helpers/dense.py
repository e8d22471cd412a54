"""Slow textbook versions of the estimators, with full covariance matrices."""

import numpy as np
from scipy import linalg, optimize


def loglike(y, x, v, restricted):
    w = np.linalg.inv(v)
    gram = x.T @ w @ x
    r = y - x @ np.linalg.solve(gram, x.T @ w @ y)
    value = len(y) * np.log(2 * np.pi) + np.linalg.slogdet(v)[1] + r @ w @ r
    if restricted:
        value += np.linalg.slogdet(gram)[1] - x.shape[1] * np.log(2 * np.pi)
    return -value / 2


def best_on_grid(function, grid):
    """The global maximum of a function of one variable: a fine grid, then Brent."""
    k = int(np.argmax([function(a) for a in grid]))
    bounds = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(
        lambda a: -function(a), bounds=bounds, method="bounded", options={"xatol": 1e-11}
    )
    return found.x if -found.fun > function(grid[k]) else grid[k]


class Mixed:
    """y = X beta + Z v + e, with cov(v) = I (x) G and cov(e) = sigma2_e diag(k2)."""

    def __init__(self, y, x, z, area, n_areas, k2=None):
        self.y, self.x, self.m, self.q = np.asarray(y), np.asarray(x), n_areas, z.shape[1]
        self.member = np.asarray(area)[:, None] == np.arange(n_areas)
        self.z = (self.member[:, :, None] * np.asarray(z)[:, None, :]).reshape(len(y), -1)
        self.k2 = np.ones(len(y)) if k2 is None else np.asarray(k2)

    def v(self, g, sigma2_e):
        return self.z @ np.kron(np.eye(self.m), g) @ self.z.T + sigma2_e * np.diag(self.k2)

    def loglike(self, g, sigma2_e, restricted):
        return loglike(self.y, self.x, self.v(g, sigma2_e), restricted)

    def maps(self, g, sigma2_e):
        """The matrices that take y to the GLS coefficients, and residuals to the effects."""
        w = np.linalg.inv(self.v(g, sigma2_e))
        to_beta = np.linalg.solve(self.x.T @ w @ self.x, self.x.T @ w)
        return to_beta, np.kron(np.eye(self.m), g) @ self.z.T @ w

    def blup_weights(self, g, sigma2_e, a, b):
        """Weights on y of a'beta + b'v, for each area."""
        to_beta, to_v = self.maps(g, sigma2_e)
        own = linalg.block_diag(*b) @ to_v
        return own + (a - own @ self.x) @ to_beta

    def error_cov(self, g, sigma2_e, weights, z_means, size=None, k2_means=1.0):
        """The covariance of the errors of weights @ y, about the model or the finite means."""
        effects = weights @ self.z - linalg.block_diag(*z_means)
        cov = effects @ np.kron(np.eye(self.m), g) @ effects.T
        if size is not None:
            weights = weights - self.member.T / size[:, None]
            cov += np.diag(sigma2_e * (size * k2_means - self.k2 @ self.member) / size**2)
        return cov + sigma2_e * (weights * self.k2) @ weights.T

    def estimation_terms(self, g, sigma2_e, b, entries, restricted, cov=None):
        """g3 by numerical derivatives of the BLUP weights, and the bias of g1 under ML."""
        steps = []
        for i, j in entries:
            step = np.zeros_like(g)
            step[i, j] = step[j, i] = 1
            steps.append((step, 0))
        steps.append((0 * g, 1))
        v, rows, h = self.v(g, sigma2_e), linalg.block_diag(*b), 1e-5
        w = np.linalg.inv(v)
        changes = [w @ self.v(*step) for step in steps]
        information = np.array([[np.trace(c @ d) / 2 for c in changes] for d in changes])
        cov = np.linalg.inv(information) if cov is None else cov

        def at(step, sign):
            moved = g + sign * h * step[0], sigma2_e + sign * h * step[1]
            weights = rows @ self.maps(*moved)[1]
            return weights, np.diag(self.error_cov(*moved, weights, b))

        slopes = np.array([(at(s, 1)[0] - at(s, -1)[0]) / (2 * h) for s in steps])
        g3 = np.einsum("kin,lin,kl->i", slopes @ v, slopes, cov)
        if restricted:
            return g3, 0 * g3, cov
        to_beta = self.maps(g, sigma2_e)[0]
        score = np.array([-np.trace(to_beta @ self.v(*s) @ w @ self.x) / 2 for s in steps])
        gradient = np.array([(at(s, 1)[1] - at(s, -1)[1]) / (2 * h) for s in steps])
        return g3, (cov @ score) @ gradient, cov
