"""
A solver of your own
====================

A ``Solver`` turns a covariance matrix into a ``Factorization`` with four methods. This one uses an
eigendecomposition, and gives what the built-in dense solver does.
"""

import matplotlib.pyplot as plt
import numpy as np

from skcovprec import DifferenceFilterGP
from skcovprec.solvers import Factorization, SingularCovariance, Solver, Traces


class Eigen(Factorization):
    def __init__(self, matrix):
        self.matrix = matrix
        self.values, self.vectors = np.linalg.eigh(matrix.toarray())
        if self.values[0] <= 0:
            raise SingularCovariance

    def solve(self, rhs, guess=None):
        return self.vectors / self.values @ (self.vectors.T @ rhs)

    def logdet(self):
        return np.log(self.values).sum(), 0.0

    def traces(self):
        ratios = self.matrix.derivative_products(self.solve(np.eye(len(self.values))))
        return Traces(np.einsum("jaa->j", ratios), np.einsum("jab,kba->jk", ratios, ratios) / 2)

    def draw(self, normals):
        return self.vectors * np.sqrt(self.values) @ normals


class EigenSolver(Solver):
    def factor(self, matrix, previous=None):
        return Eigen(matrix)


rng = np.random.default_rng(0)
X, line = rng.random((100, 1)), np.linspace(-0.2, 1.2, 200)[:, None]
y = np.sin(9 * X[:, 0]) + rng.normal(0, 0.2, 100)

own, dense = (DifferenceFilterGP(solver=s).fit(X, y) for s in (EigenSolver(), "dense"))
mean, std = own.predict(line, return_std=True)
assert np.allclose(mean, dense.predict(line), atol=1e-4)

plt.fill_between(line[:, 0], mean - 1.96 * std, mean + 1.96 * std, alpha=0.2, label="95% interval")
plt.plot(line, mean, label=own.solver_)
plt.plot(X, y, "k.", label="data")
plt.legend()
plt.show()
