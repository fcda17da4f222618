"""The trend by generalised least squares, and the likelihood with it profiled out."""

from dataclasses import dataclass

import numpy as np

from skcovprec._runtime._typing import Floats
from skcovprec.kernels._covariance import SingularCovariance


@dataclass(frozen=True, eq=False)
class GeneralisedLeastSquares:
    """The trend's estimate, given the products of the columns [H, Y] under K⁻¹.

    `coef` are coefficients of the basis H, and `coef_cov` is (Hᵀ K⁻¹ H)⁻¹. `contrast` turns
    the columns into the residuals Y - H `coef`.
    """

    coef: Floats
    coef_cov: Floats
    contrast: Floats
    quadratic: float
    logdet: float

    @classmethod
    def from_gram(cls, gram: Floats, q: int) -> "GeneralisedLeastSquares":
        gram = (gram + gram.T) / 2
        sign, logdet = np.linalg.slogdet(gram[:q, :q])
        if not (sign > 0 and np.isfinite(gram).all()):
            raise SingularCovariance
        coef_cov = np.linalg.inv(gram[:q, :q]).astype(float)
        coef = coef_cov @ gram[:q, q:]
        contrast = np.vstack([-coef, np.eye(len(gram) - q)])
        return cls(coef, coef_cov, contrast, float(np.vdot(contrast, gram @ contrast)), logdet)

    @property
    def coef_root(self) -> Floats:
        """R with R Rᵀ = `coef_cov`, or with its eigenvalues' sizes for an intrinsic field."""
        values, vectors = np.linalg.eigh(self.coef_cov)
        return vectors * np.sqrt(np.abs(values))

    def variance(self, rows: Floats) -> Floats:
        """The variance of each of `rows` times the coefficients."""
        return np.sum(rows @ self.coef_cov * rows, axis=1).clip(min=0.0)

    def krige(self, basis: Floats, kriged: Floats) -> tuple[Floats, Floats]:
        """Universal kriging from the simple kriging of the columns [H, Y] at some targets.

        Returns the mean, and what the trend's uncertainty adds to the variance. `basis` is the
        trend's at the targets.
        """
        unexplained = basis - kriged[:, : basis.shape[1]]
        return basis @ self.coef + kriged @ self.contrast, self.variance(unexplained)

    def log_likelihood(self, n: int, logdet: float, reml: bool) -> float:
        """With REML, it is the density of orthonormal contrasts."""
        q, k = self.coef.shape
        each = (n - reml * q) * np.log(2 * np.pi) + logdet + reml * self.logdet
        return float(-(k * each + self.quadratic) / 2)

    def score(self, gram_slopes: Floats, logdet_slopes: Floats, reml: bool) -> Floats:
        """Its gradient, given the derivatives of the products and of log det K."""
        q, k = self.coef.shape
        each = logdet_slopes + reml * np.einsum("ab,jab->j", self.coef_cov, gram_slopes[:, :q, :q])
        quadratic = np.einsum("ak,jak->j", self.contrast, gram_slopes @ self.contrast)
        return -(k * each + quadratic) / 2
