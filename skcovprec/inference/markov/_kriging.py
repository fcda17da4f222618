"""Kriging under a Markov field."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from skcovprec._runtime._parallel import spans
from skcovprec._runtime._progress import advance
from skcovprec._runtime._seeds import draw_in_batches
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._boxes import Boxes
from skcovprec.geometry._lattice import Interpolation
from skcovprec.geometry._sites import spatial_order
from skcovprec.inference.prediction._blocks import Blocks
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.inference.prediction._predictive import Targets
from skcovprec.inference.prediction._simulation import field_sampler
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._translate import stationary_covariance
from skcovprec.operators.markov._matrix import MarkovMatrix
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

    def _block_model(self) -> Covariance:
        covariance = stationary_covariance(self.matrix.covariance.kernel, self.data.sites.axes)
        return Covariance(covariance.terms)

    def _node_variances(self, rows: csr_array) -> Floats:
        """The variance given the data of each of these combinations of the nodes."""
        if isinstance(self.factorization, MarkovCholesky):
            return self.factorization.node_variances(rows)
        model, out = self.matrix.covariance, np.empty(rows.shape[0])
        for span in spans(len(out), 32):
            cross = model.between_nodes(rows[span], self.matrix.weights.matrix)
            out[span] = model.between_nodes(rows[span], rows[span]).diagonal()
            out[span] -= self.factorization.quadratic_forms(cross.T)
        return out

    def _fine_share(self, boxes: Boxes) -> float:
        """The share of the variation within a cell that a block keeps (Krige's relation)."""
        model, lattice = self._block_model(), self.matrix.covariance.placement.scheme.lattice
        sizes = np.minimum(boxes.size, lattice.spacing), lattice.spacing
        orders = np.full(len(boxes.size), 8)
        within_block, within_cell = (
            model.variance - replace(boxes[:1], size=size).variances(model, orders)[0]
            for size in sizes
        )
        return float(np.clip(1 - within_block / max(within_cell, 1e-300), 0, 1))

    def _block_variance(self, blocks: Blocks) -> Floats:
        covariance, out = self.matrix.covariance, np.empty(len(blocks))
        prior, share = blocks.prior_variances(self._block_model()), self._fine_share(blocks.boxes)
        order = spatial_order(blocks.boxes.points)  # Neighbours share the work of a sparse solve.
        for batch in blocks[order].batches(2**18):
            at = covariance.placement.scheme.lattice.interpolation(batch.nodes)
            rows, averages = order[batch.rows], batch.averages
            out[rows] = self._node_variances(averages @ at.matrix)
            out[rows] += share * (averages @ covariance.fine_variance(at))
            out[rows] += (averages @ np.sqrt(1 - at.fade**2)) ** 2 * prior[rows]
            advance("variances")
        return out

    def average_variances(self, targets: Targets, averages: csr_array) -> Floats | None:
        """Beyond the lattice they are left to draws."""
        points = targets.points
        at, share, fine = self._locate(points)
        if np.any(at.fade < 1):
            return None
        unexplained = targets.basis - self.matrix.cross_product(points, self._solved_basis)
        of_nodes = self._node_variances(csr_array(averages * share) @ at.matrix)
        return of_nodes + averages**2 @ fine + self.trend.variance(averages @ unexplained)

    def _node_errors(self, count: int, rng: np.random.Generator) -> Floats:
        if isinstance(self.factorization, MarkovCholesky):
            return self.factorization.draw_nodes(count, rng)
        field, data = self.matrix.draws(count, rng)
        return field - self.matrix.kriged_nodes(self.factorization.solve(data))

    def _errors(
        self, targets: Targets, include_noise: bool, count: int, rng: np.random.Generator
    ) -> Floats:
        points, axes, m = targets.points, self.data.sites.axes, len(targets.points)
        at, share, fine = self._locate(points)
        place = np.unique(points, axis=0, return_inverse=True)[1].ravel()
        unexplained = targets.basis - self.matrix.cross_product(points, self._solved_basis)
        by_trend = unexplained @ np.linalg.cholesky(self.trend.coef_cov)
        if len(far := np.flatnonzero(at.fade < 1)):
            beyond = field_sampler(self._block_model(), points[far], axes, np.zeros(len(far)), rng)

        def draw(count: int, rng: np.random.Generator) -> Floats:
            errors = np.sqrt(fine)[:, None] * rng.standard_normal((m, count))[place]
            errors += np.sqrt(include_noise * self.matrix.covariance.nugget_at(points))[
                :, None
            ] * rng.standard_normal((m, count))
            for span in spans(count, 1 + 2**22 // at.n_nodes):
                nodes = self._node_errors(span.stop - span.start, rng)
                errors[:, span] += share[:, None] * (at.matrix @ nodes)
            if len(far):
                errors[far] += np.sqrt(1 - at.fade[far, None] ** 2) * beyond(count, rng)
            advance("draws")
            return errors + by_trend @ rng.standard_normal((by_trend.shape[1], count))

        return draw_in_batches(draw, count, rng, m + at.n_nodes)
