"""The parameters that a fit climbs in, which keep every matrix positive semi-definite."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial import KDTree
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec._runtime._typing import Floats
from skcovprec.inference.cokriging._variables import Variable, Variables
from skcovprec.inference.data._default_kernels import least_nugget
from skcovprec.inference.data._priors import default_prior
from skcovprec.inference.optimize._objective import Evaluation
from skcovprec.inference.optimize._starts import fitted_kernel
from skcovprec.kernels._coregional import Coregional
from skcovprec.kernels._family import family
from skcovprec.kernels._parameters import Parameter, Transform, parameters
from skcovprec.kernels._translate import translate

CORRELATION_STD = 0.3
"""Of the prior on a correlation. Variables that were never measured together have little else."""

_ARCSINH = Transform(np.arcsinh, np.sinh)
_LARGEST_ENTRY = 100.0  # Of a factor, in standard deviations of its variable.
_KNEE = 0.3  # Where an entry turns from linear to logarithmic, as a share of the local roughness.
_LEAST_ROUGHNESS = 1e-4
# Added to the information, so that a direction which the data say nothing of takes no step. It is
# what a standard error of ten would add.
_DAMPING = 0.01


def _roughness(member: Variable) -> float:
    """The root of the semivariance between nearest neighbours."""
    points, values = member.data.sites.points, member.data.values[:, 0]
    some = slice(None, None, 1 + len(points) // DENSE_LIMIT)
    nearest = KDTree(points, balanced_tree=False).query(points[some], [min(2, len(points))])[1]
    return float(np.sqrt(np.mean((values[some] - values[nearest[:, 0]]) ** 2) / 2))


def local_roughness(variables: Variables) -> Floats:
    """Of each variable, in its unit."""
    roughness = np.array(list(map(_roughness, variables.members))) / variables.units
    return roughness.clip(_LEAST_ROUGHNESS, 1.0)


class ModelSpace:
    """`theta` is that of each kernel, and then the lower Cholesky factor of each matrix.

    A factor's entries are the hyperbolic sines of theirs. Small ones can then pass through zero,
    and large ones follow a range along the straight ridge that their logarithms would. Unless they
    are `free`, the kernels have no part in `theta`.
    """

    def __init__(
        self,
        variables: Variables,
        kernels: Sequence[Kernel],
        free: bool,
        roughness: Floats,
        has_priors: bool = False,
    ) -> None:
        self.kernels, self.roughness, self._free = list(kernels), roughness, free
        axes, p = variables.sites.axes, len(roughness)
        self._families = [family(kernel, axes) for kernel in kernels]
        self._kept = tuple(translate(kernel, axes).fixed() for kernel in kernels)
        self._counts = tuple(kernel.n_dims * free for kernel in kernels)
        self._lower, self.n_own = np.tril_indices(p), sum(self._counts)
        self._knees = _KNEE * roughness[self._lower[0]]
        self._floor = least_nugget(len(variables.samples)) * np.eye(p)
        self.priors = [default_prior(x, variables.sites, 1.0) for x in kernels if has_priors]
        self.entries = [
            replace(entry, path=f"kernel_[{k}].{entry.path}")
            for k, kernel in enumerate(kernels if free else ())
            for entry in parameters(kernel)
        ]
        for k in range(len(kernels) + 1):
            for j, most in enumerate(np.arcsinh(_LARGEST_ENTRY / self._knees)):
                self.entries.append(Parameter(f"factor_{k}_{j}", "shape", (-most, most), _ARCSINH))

    def _own(self, theta: Floats) -> list[Floats]:
        return np.split(theta[: self.n_own], np.cumsum(self._counts)[:-1])

    def _factors(self, theta: Floats) -> Floats:
        out = np.zeros((len(self.kernels) + 1, *self._floor.shape))
        out[:, *self._lower] = self._knees * np.sinh(theta[self.n_own :]).reshape(len(out), -1)
        return out

    def sills(self, theta: Floats) -> Floats:
        factors = self._factors(theta)
        sills = factors @ factors.mT
        sills[-1] += self._floor
        return sills

    def covariance(self, theta: Floats) -> Coregional:
        each = zip(self._families, self._own(theta), strict=True)
        structures = tuple(at(own) for at, own in each) if self._free else self._kept
        return Coregional(structures, self.sills(theta), self._counts)

    def kernels_at(self, theta: Floats) -> list[Kernel]:
        if not self._free:
            return self.kernels
        pairs = zip(self.kernels, self._own(theta), strict=True)
        return [fitted_kernel(kernel, own) if len(own) else kernel for kernel, own in pairs]

    def theta(self, sills: Floats, own: Floats | None = None) -> Floats:
        """Near these matrices, and at the kernels' `own` parameters or else their present ones."""
        if own is None or not self._free:
            own = np.concatenate([kernel.theta for kernel in self.kernels])[: self.n_own]
        # A factor with an empty column would never leave its rank.
        margin = 1e-6 * sills * np.eye(len(self._floor)) + np.diag(1e-6 * self.roughness**2)
        entries = np.linalg.cholesky(sills + margin)[:, *self._lower]
        theta = np.r_[own, np.arcsinh(entries / self._knees).ravel()]
        return theta.clip(*np.transpose([entry.bounds for entry in self.entries]))

    def along_scale(self, at: Evaluation) -> float:
        """The slope in the logarithm of the overall variance, from a score in the matrices."""
        return float(at.score[self.n_own :] @ self.sills(at.theta)[:, *self._lower].ravel())

    def _rates(self, theta: Floats) -> Floats:
        """The slope of each factor's entries in their own entries of `theta`."""
        return self._knees * np.cosh(theta[self.n_own :]).reshape(len(self.kernels) + 1, -1)

    def jacobian(self, theta: Floats) -> Floats:
        """The slopes in `theta` of the parameters that the derivatives of `Coregional` are in."""
        (rows, columns), blocks = self._lower, [np.eye(self.n_own)]
        for factor, rate in zip(self._factors(theta), self._rates(theta), strict=True):
            half = (rows[:, None] == rows) * factor[columns][:, columns]
            blocks.append((half + (columns[:, None] == rows) * factor[rows][:, columns]) * rate)
        return block_diag(*blocks)

    def chained(self, at: Evaluation) -> Evaluation:
        """From the derivatives of `Coregional`, which are in the matrices' entries, to `theta`.

        A maximum often has a singular matrix. The information in its factor is then zero, and the
        curvature comes from the slope that pushes the matrix against the boundary.
        """
        (rows, columns), rates = self._lower, self._rates(at.theta)
        bends = [np.zeros((self.n_own,) * 2)]
        for rate, score in zip(rates, at.score[self.n_own :].reshape(rates.shape), strict=True):
            slope = np.zeros(self._floor.shape)
            slope[rows, columns] = score
            values, vectors = np.linalg.eigh(-slope - slope.T)
            push = vectors * values.clip(min=0.0) @ vectors.T
            bends.append(push[rows][:, rows] * (columns[:, None] == columns) * np.outer(rate, rate))
        jacobian = self.jacobian(at.theta)
        information = jacobian.T @ at.information @ jacobian + block_diag(*bends)
        information += _DAMPING * np.eye(len(information))
        at = Evaluation(at.theta, at.value, jacobian.T @ at.score, information)
        return self._with_priors(at, jacobian) if self.priors else at

    def _with_priors(self, at: Evaluation, jacobian: Floats) -> Evaluation:
        """On each kernel, and on the correlation of each two variables over all the structures."""
        pairs = zip(self.priors, self._own(at.theta), strict=True)
        values, scores, curvatures = zip(*(x.terms(own) for x, own in pairs if x), strict=True)
        rest = len(at.theta) - self.n_own
        score = np.concatenate([*scores, np.zeros(rest)])
        at = at.plus(sum(values), score, block_diag(*curvatures, np.zeros((rest, rest))))

        sills, (rows, columns) = self.sills(at.theta), self._lower
        total, unit = sills.sum(axis=0), np.eye(len(rows))
        variances, own = total.diagonal(), unit[rows == columns] / total.diagonal()[:, None]
        scale = CORRELATION_STD * np.sqrt(variances[rows] * variances[columns])
        z, apart = total[rows, columns] / scale, rows != columns
        slopes = (unit / scale[:, None] - z[:, None] * (own[rows] + own[columns]) / 2)[apart]
        slopes, z = np.tile(slopes, len(sills)) @ jacobian[self.n_own :], z[apart]
        return at.plus(-float(z @ z) / 2, -z @ slopes, slopes.T @ slopes)
