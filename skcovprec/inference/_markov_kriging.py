"""Kriging under a Markov field."""

import numpy as np

from skcovprec._memory import require_memory
from skcovprec._parallel import spans
from skcovprec._typing import Floats
from skcovprec.geometry._lattice import Interpolation
from skcovprec.inference._kriging import Posterior, Targets
from skcovprec.inference._simulation import draw_field
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._translate import stationary_covariance
from skcovprec.operators._markov_matrix import MarkovMatrix
from skcovprec.solvers._markov import MarkovCholesky


class MarkovPosterior(Posterior):
    """Variances from the selected inverse, and draws from the factor, in O(1) a target."""

    matrix: MarkovMatrix

    def _locate(self, points: Floats) -> tuple[Interpolation, Floats, Floats]:
        """The weights, their factor in the kriging error, and the variance left of the fine part.

        A datum at the very place of a target measures its fine part too.
        """
        covariance = self.matrix.covariance
        at = covariance.placement.scheme.lattice.interpolation(points)
        rows, several = covariance.placement.match(points)
        fine = covariance.fine_variance(at) * ~several
        noise = covariance.matern.nugget + self.data.noise[rows]
        share = np.divide(noise, noise + fine, out=np.ones(len(rows)), where=rows >= 0)
        return at, share, share * fine

    def _field_variance(self, points: Floats) -> Floats:
        if not isinstance(self.factorization, MarkovCholesky):
            return super()._field_variance(points)
        at, share, fine = self._locate(points)
        beyond = (1 - at.fade**2) * self.matrix.covariance.matern.variance
        return share**2 * self.factorization.variances(at) + fine + beyond

    def _node_errors(self, count: int, rng: np.random.Generator) -> Floats:
        if isinstance(self.factorization, MarkovCholesky):
            return self.factorization.draw_nodes(count, rng)
        field, data = self.matrix.draws(count, rng)
        return field - self.matrix.spread(self.factorization.solve(data))

    def _errors(self, targets: Targets, count: int, rng: np.random.Generator) -> Floats:
        points, axes, m = targets.points, self.data.sites.axes, len(targets.points)
        what = f"{count:,} draws at {m:,} points"
        require_memory(32.0 * m * count, what, "Ask for fewer n_samples at a time.")
        at, share, fine = self._locate(points)
        place = np.unique(points, axis=0, return_inverse=True)[1].ravel()
        errors = np.sqrt(fine)[:, None] * rng.standard_normal((m, count))[place]
        errors += np.sqrt(self._nugget(points))[:, None] * rng.standard_normal((m, count))
        for span in spans(count, 1 + 2**22 // at.n_nodes):
            nodes = self._node_errors(span.stop - span.start, rng)
            errors[:, span] += share[:, None] * (at.matrix @ nodes)
        if len(far := np.flatnonzero(at.fade < 1)):
            field = Covariance(stationary_covariance(self.matrix.covariance.kernel, axes).terms)
            drawn = draw_field(field, points[far], axes, np.zeros(len(far)), count, rng)
            errors[far] += np.sqrt(1 - at.fade[far, None] ** 2) * drawn
        unexplained = targets.basis - self.matrix.cross_product(points, self._solved_basis)
        root = np.linalg.cholesky(self.trend.coef_cov)
        return errors + unexplained @ root @ rng.standard_normal((len(root), count))
