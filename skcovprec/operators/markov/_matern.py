"""The Markov field that stands for a Matérn kernel on a lattice."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.polynomial.polynomial import polymul, polypow
from scipy import fft, special
from sklearn.gaussian_process.kernels import Kernel

from skcovprec._runtime._typing import Floats, Ints
from skcovprec.geometry._lattice import Lattice
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._covariance import Covariance, as_matrix
from skcovprec.kernels._profiles import MaternProfile, ShapeDerivative, Slope
from skcovprec.kernels._translate import translate
from skcovprec.operators.markov._alias_fit import alias_factors
from skcovprec.operators.markov._field import MarkovField
from skcovprec.operators.markov._fitted import FittedSpectrum, fit_spectrum
from skcovprec.operators.markov._partial_fractions import partial_fractions
from skcovprec.operators.markov._taylor import binomial_series

LEAST_VARIANCE = 1e-10
"""The share of the variance that every place has to itself, since a precision must be finite."""

_LEAST_FRACTION = 1e-4


@dataclass(frozen=True, eq=False)
class MaternParts:
    """`variance` × the Matérn correlation of s = hᵀ `form` h at the lag h, plus a nugget.

    `changes` are the derivatives of the kernel's covariance in each entry of `theta`.
    """

    variance: float
    nu: float
    form: Floats
    nugget: float
    changes: tuple[Covariance, ...]

    @classmethod
    def of(cls, kernel: Kernel, axes: Axes) -> "MaternParts":
        """The parts of `kernel`, or an error that names the estimator to use."""
        covariance, n_axes = translate(kernel, axes).stationary, len(axes.columns)
        if covariance and len(covariance.terms) == 1:
            (term,) = covariance.terms
            if len(term.factors) == 1 and isinstance(term.factors[0].profile, MaternProfile):
                nu, form = term.factors[0].profile.nu, as_matrix(term.factors[0].form, n_axes)
                if np.isfinite(nu) and term.weight > 0 and form.diagonal().all():
                    return cls(term.weight, nu, form, covariance.nugget, covariance.derivatives)
        raise ValueError(
            f"A Markov field cannot stand for {kernel}. It needs one Matern of all the coordinates "
            "with a finite nu, which may have a ConstantKernel as a factor and a WhiteKernel "
            "added. Use DifferenceFilterGP for any other kernel."
        )

    @property
    def alpha(self) -> float:
        return self.nu + len(self.form) / 2

    @property
    def nu_is_free(self) -> bool:
        profiles = (term.factors[0].profile for change in self.changes for term in change.terms)
        return any(isinstance(profile, ShapeDerivative) for profile in profiles)

    def moved(self, j: int, step: float) -> "MaternParts":
        """After a step in `theta[j]`, to first order."""
        moved = replace(self, nugget=self.nugget + step * self.changes[j].nugget)
        for term in self.changes[j].terms:
            first, last = term.factors[0], term.factors[-1]
            if isinstance(first.profile, ShapeDerivative):
                moved = replace(moved, nu=self.nu * (1 + step))
            elif isinstance(first.profile, Slope):
                moved = replace(moved, form=self.form + step * as_matrix(last.form, len(self.form)))
            else:
                moved = replace(moved, variance=self.variance + step * term.weight)
        return moved

    def correlation(self, lags: Floats) -> Floats:
        """At lags that are the rows of an array."""
        return MaternProfile(self.nu)(np.sum(lags @ self.form * lags, axis=-1).clip(min=0.0))

    def diffusion(self, spacing: Floats) -> Floats:
        """The H for which the spectrum is (1 + ξᵀHξ)^(−α), with ξ in radians a cell."""
        return np.linalg.inv(2 * self.nu * self.form * np.outer(spacing, spacing)).astype(float)

    def top(self, spacing: Floats) -> float:
        """The largest eigenvalue of 1 + L, but for rotation."""
        return float(1 + 4 * np.trace(self.diffusion(spacing)))

    def noise_level(self, spacing: Floats) -> float:
        """The spectrum of a nugget in each cell, where the field's is (1 + L)^(−α)."""
        return _scale(self.nu, self.diffusion(spacing)) * self.nugget / self.variance

    def fitted(self, spacing: Floats, order: int) -> FittedSpectrum:
        return fit_spectrum(self.alpha, self.diffusion(spacing), order, self.noise_level(spacing))


def _aliased_share(nu: float, diffusion: Floats) -> float:
    """The share of the variance that a lattice lacks even with the exact power of 1 + L.

    That power is a gamma mixture of heat kernels, whose values at zero are Bessel functions.
    """
    along = diffusion.diagonal()
    along = along * (np.linalg.det(diffusion) / along.prod()) ** (1 / len(along))
    t = np.exp(np.arange(-60, 7, 0.125))
    times = np.outer(along, t)
    ratio = np.prod(np.sqrt(4 * np.pi * times) * special.i0e(2 * times), axis=0)
    return max(1 - 0.125 * float(np.exp(nu * np.log(t) - t - special.gammaln(nu)) @ ratio), 0.0)


def _scale(nu: float, diffusion: Floats) -> float:
    """The factor of (1 + L)^α in the precision of a field of unit variance."""
    volume = np.linalg.det(4 * np.pi * diffusion) ** -0.5
    return float(volume / special.poch(nu, len(diffusion) / 2))


def _centre_error(matern: MaternParts, spacing: Floats) -> float:
    """The share of the variance that interpolation misses at the centre of a cell."""
    corners = np.array(list(product((-0.5, 0.5), repeat=len(spacing)))) * spacing
    among = matern.correlation(corners[:, None] - corners).mean()
    return float(1 - 2 * matern.correlation(corners).mean() + among)


@dataclass(frozen=True, eq=False)
class Scheme:
    """How a kernel is discretised. `order` is the sum of the degrees, or the number of poles.

    The poles suit a kernel for which `top` bounds the eigenvalues of 1 + L. For another range
    they stay at the same frequencies of the lattice. If they moved, the small ripple of the
    approximation would move with them, and large data would choose a range for its ripple.
    """

    lattice: Lattice
    approximation: str
    order: int
    on_nodes: bool
    top: float

    def _polynomials(self, matern: MaternParts, top: float, whole: int) -> list[Floats]:
        if self.approximation == "taylor":
            return [binomial_series(matern.alpha, self.order)]
        if not matern.nu_is_free and matern.alpha == whole:
            return [binomial_series(whole, whole)]
        fraction = float(np.clip(matern.alpha - whole, _LEAST_FRACTION, 1 - _LEAST_FRACTION))
        weights, shifts = partial_fractions(fraction, self.order, self.top)
        stretch = top / self.top
        weights = weights * stretch ** (np.r_[0, np.ones(self.order)] - fraction)
        power = polypow([1.0, 1.0], whole, maxpower=None)
        terms = [power, *(polymul(power, [1 + stretch * shift, 1.0]) for shift in shifts)]
        return [np.asarray(t / weight, float) for t, weight in zip(terms, weights, strict=True)]

    def _alias_factors(self, matern: MaternParts, whole: int) -> Floats:
        """Those of the range that the poles suit, so that they too stay as they are."""
        diffusion = matern.diffusion(self.lattice.spacing)
        diffusion *= max(self.top - 1, 1e-9) / (4 * np.trace(diffusion))
        white = _scale(matern.nu, diffusion) * _aliased_share(matern.nu, diffusion)
        polynomials = self._polynomials(matern, self.top, whole)
        return alias_factors(matern.alpha, diffusion, polynomials, white, self.top)

    def _terms(self, matern: MaternParts, whole: int) -> tuple[list[Floats], float]:
        """The polynomials in L, and the share of the variance that is white noise."""
        spacing = self.lattice.spacing
        diffusion, white = matern.diffusion(spacing), 0.0
        if self.approximation == "fitted":
            fitted = matern.fitted(spacing, self.order)
            return fitted.polynomials, fitted.white / _scale(matern.nu, diffusion)
        polynomials = self._polynomials(matern, matern.top(spacing), whole)
        if self.approximation == "rational" or not self.on_nodes:
            white = _aliased_share(matern.nu, diffusion)
        # For a steeper spectrum, high frequencies would gain at the cost of the covariance.
        if len(polynomials) > 1 and whole <= 1:
            factors = self._alias_factors(matern, whole)
            polynomials = [b / factor for b, factor in zip(polynomials, factors[:-1], strict=True)]
            white *= factors[-1]
        return polynomials, white

    def discretise(
        self, matern: MaternParts, whole: int | None = None
    ) -> tuple[MarkovField, Floats]:
        """The field on the nodes, and the variance that is too fine for it.

        That variance is a part everywhere, and a part that is added in mid-cell. `whole`
        overrides ⌊α⌋, to keep the degrees of a nearby field.
        """
        spacing, d = self.lattice.spacing, len(matern.form)
        diffusion = matern.diffusion(spacing)
        polynomials, white = self._terms(matern, int(matern.alpha) if whole is None else whole)
        scaled = [_scale(matern.nu, diffusion) / matern.variance * b for b in polynomials]
        centre = max(_centre_error(matern, spacing) - (1 + 0.5**d) * white, 0.0)
        fine = matern.variance * np.array([white + LEAST_VARIANCE, centre])
        return MarkovField(self.lattice.shape, diffusion, scaled), fine

    def error(self, matern: MaternParts) -> float:
        """The largest error of the covariance between nodes among the data, over the variance."""
        lattice = self.lattice
        lines: list[Ints] = []
        for n in lattice.inner:  # Every short lag, and ever fewer long ones.
            far = np.geomspace(1, max(n - 1, 1), 48 if len(lattice.inner) < 3 else 10)
            ahead = np.unique(np.r_[0, np.rint(far).clip(max=n - 1)]).astype(int)
            lines.append(np.r_[ahead, -ahead[1:]] if lines else ahead)
        steps = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))
        field, fine = self.discretise(matern)
        values = fft.ifftn(field.spectrum).real[tuple(steps.T)]
        values[0] += fine[0]
        wanted = matern.correlation(steps * lattice.spacing)
        return float(np.abs(values / matern.variance - wanted).max())
