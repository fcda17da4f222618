"""The quasi Matérn kernel, which is defined by its spectrum on a lattice.

With p = ν + d / 2, the spectrum (1 + Σ aⱼ sin²(ωⱼ / 2))⁻ᵖ is a gamma mixture of products of
exp(-x (1 - cos ωⱼ)), each the transform of e⁻ˣ Iₕ(x) over the lags h. The trapezoidal rule
turns the mixture into a short sum of products, with a relative error near 1e-7 at every
frequency.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.gaussian_process.kernels import Hyperparameter, Kernel, KernelOperator

from skcovprec._runtime._typing import Floats
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._base import LENGTH_BOUNDS, Bounds, StationaryKernel
from skcovprec.kernels._covariance import Covariance, Factor, Term
from skcovprec.kernels._profiles import Profile, ShapeDerivative
from skcovprec.kernels._radial import Matern


@dataclass(frozen=True)
class RandomWalkProfile(Profile):
    """e⁻ˣ Iₕ(x) at h = `cells` √s: the chance that a walk of variance x ends h cells away.

    It is a mixture of Gaussians in h (the Hartman-Watson law), so it is positive definite
    between the nodes too.
    """

    variance: float
    cells: float

    def __call__(self, s: Floats) -> Floats:
        h, x = self.cells * np.sqrt(s), self.variance
        if x > 1e5:  # Debye's expansion. SciPy's function gives out at about 1e9.
            root = np.hypot(h, x)
            exponent = h * h / (root + x) - h * np.arcsinh(h / x) + 1 / (8 * root)
            return np.exp(exponent) / np.sqrt(2 * np.pi * root)
        out, near = np.zeros(np.shape(s)), h < 40 + 12 * np.sqrt(x)
        out[near] = special.ive(h[near], x)
        return out

    @property
    def costly(self) -> bool:
        return True


def _scaled(terms: tuple[Term, ...], weights: Floats | float) -> Covariance:
    each = np.broadcast_to(weights, len(terms))
    return Covariance(
        tuple(Term(float(t.weight * w), t.factors) for t, w in zip(terms, each, strict=True))
    )


def _along(terms: tuple[Term, ...], axis: int) -> Covariance:
    """The derivative in the logarithm of the length scale of one axis."""

    def differentiated(k: int, factor: Factor) -> Factor:
        slope = ShapeDerivative(factor.profile, "variance")
        return replace(factor, profile=slope) if k == axis else factor

    return Covariance(
        tuple(
            Term(2 * t.weight, tuple(differentiated(*pair) for pair in enumerate(t.factors)))
            for t in terms
        )
    )


class QuasiMatern(StationaryKernel):
    """Correlation on a lattice with spectrum ∝ (1 + 2/ν Σ (ℓ/δ)² sin²(δ ω / 2))^(-ν - d/2).

    It tends to `Matern(length_scale, nu=nu)` as the spacing δ shrinks, and needs no wrapping
    in `CirculantEmbeddingGP` (Guinness and Fuentes 2014, appendix B, with α = ℓ √(2/ν)). It
    is a valid correlation between the nodes too. A value costs as much as 50 of a `Matern`.

    Parameters
    ----------
    length_scale : float or array-like of shape (n_coordinates,), default=1.0
        ℓ, one for all axes or one for each.
    length_scale_bounds : pair of floats or "fixed", default=(1e-9, 1e9)
    nu : float, default=1.5
        Smoothness.
    nu_bounds : pair of floats or "fixed", default="fixed"
    spacing : float or array-like of shape (n_coordinates,), default=None
        δ. None is the lattice's own in `CirculantEmbeddingGP`, and 1 elsewhere.

    Examples
    --------
    In one dimension, ν = 0.5 is a first-order autoregression:

    >>> QuasiMatern(np.sqrt(2), nu=0.5)([[0]], [[1], [2], [3]]).round(3)
    array([[0.5  , 0.25 , 0.125]])
    """

    def __init__(
        self,
        length_scale: ArrayLike = 1.0,
        length_scale_bounds: Bounds = LENGTH_BOUNDS,
        nu: float = 1.5,
        nu_bounds: Bounds = "fixed",
        spacing: ArrayLike | None = None,
    ) -> None:
        self.length_scale = length_scale
        self.length_scale_bounds = length_scale_bounds
        self.nu = nu
        self.nu_bounds = nu_bounds
        self.spacing = spacing

    @property
    def hyperparameter_length_scale(self) -> Hyperparameter:
        size = np.size(self.length_scale)
        return Hyperparameter("length_scale", "numeric", self.length_scale_bounds, size)

    @property
    def hyperparameter_nu(self) -> Hyperparameter:
        return Hyperparameter("nu", "numeric", self.nu_bounds)

    def __repr__(self) -> str:
        lengths = np.array2string(
            np.asarray(self.length_scale), separator=", ", formatter={"all": "{:.3g}".format}
        )
        return f"QuasiMatern(length_scale={lengths}, nu={self.nu:.3g})"

    def _per_axis(self, name: str, n_axes: int) -> Floats:
        given = getattr(self, name)
        values = np.ravel(1.0 if given is None else given).astype(float)
        if len(values) not in (1, n_axes) or not np.all((values > 0) & np.isfinite(values)):
            raise ValueError(
                f"QuasiMatern's {name} must be one positive number, or one for each of the "
                f"{n_axes} coordinate(s); got {given}."
            )
        return np.broadcast_to(values, n_axes)

    def _covariance(self, axes: Axes) -> Covariance:
        if axes.sphere:
            raise ValueError("QuasiMatern lives on a flat lattice. Use Matern on the sphere.")
        if not 0 < self.nu < np.inf:
            raise ValueError(f"QuasiMatern needs a positive, finite nu, got {self.nu}.")
        columns, nu = [group[0] for group in axes.columns], float(self.nu)
        lengths = self._per_axis("length_scale", len(columns))
        cells, power = lengths / self._per_axis("spacing", len(columns)), nu + len(columns) / 2
        step = min(0.42, 0.8 * power**-0.5)
        first = np.log(power / max(nu, 2 * np.sum(cells**2))) - 1 - 17 / power - 5 / power**0.5
        u = np.arange(np.log((power + 6 * power**0.5 + 18) / nu), first, -step)
        logs = power * u - nu * np.exp(u)
        axis_forms = [((j, j, float(ell) ** -2),) for j, ell in zip(columns, lengths, strict=True)]
        terms = tuple(
            Term(
                float(weight),
                tuple(
                    Factor(RandomWalkProfile(float(t * c * c), float(c)), form)
                    for c, form in zip(cells, axis_forms, strict=True)
                ),
            )
            for weight, t in zip(np.exp(logs - logs.max()), np.exp(u), strict=True)
        )
        terms = _scaled(terms, 1 / Covariance(terms).variance).terms
        raw: list[Covariance] = []
        if not self.hyperparameter_length_scale.fixed:
            raw = [_along(terms, axis) for axis in range(len(columns))]
            raw = raw if np.size(self.length_scale) > 1 else [sum(raw, Covariance())]
        if not self.hyperparameter_nu.fixed:
            raw.append(_scaled(terms, nu * (u - np.exp(u))))
        return Covariance(terms, derivatives=tuple(d + _scaled(terms, -d.variance) for d in raw))


def on_lattice(kernel: Kernel, spacing: Floats) -> Kernel:
    """`kernel`, with `spacing` given to each `QuasiMatern` in it that has none."""
    if isinstance(kernel, KernelOperator):
        return type(kernel)(on_lattice(kernel.k1, spacing), on_lattice(kernel.k2, spacing))
    if isinstance(kernel, QuasiMatern) and kernel.spacing is None:
        return QuasiMatern(**{**kernel.get_params(), "spacing": tuple(spacing.tolist())})
    return kernel


def continuum_limit(kernel: Kernel) -> Kernel:
    """`kernel`, with a `Matern` for each `QuasiMatern`: the same `theta`, and far cheaper."""
    if isinstance(kernel, KernelOperator):
        return type(kernel)(continuum_limit(kernel.k1), continuum_limit(kernel.k2))
    if isinstance(kernel, QuasiMatern):
        return Matern(kernel.length_scale, kernel.length_scale_bounds, kernel.nu, kernel.nu_bounds)
    return kernel
