"""The spectrum of a covariance on a lattice, from its spectrum in closed form."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import special

from skcovprec._runtime._typing import Floats
from skcovprec.kernels._covariance import Term, as_matrix
from skcovprec.kernels._profiles import Identity, MaternProfile, ShapeDerivative, Slope
from skcovprec.kernels._quasi_matern import RandomWalkProfile
from skcovprec.operators.periodic._wrapping import REACH, periodic_sum, window

_STEP = 1e-4


def random_walk_spectrum(term: Term, spacing: Floats, period: Sequence[int]) -> Floats | None:
    """The eigenvalues of a term of a `QuasiMatern` on its own lattice, or None for another."""
    lines: list[Floats] = []
    for axis, factor in enumerate(term.factors):
        slope = isinstance(factor.profile, ShapeDerivative)
        walk = getattr(factor.profile, "profile") if slope else factor.profile  # noqa: B009
        if not isinstance(walk, RandomWalkProfile) or factor.form[0][0] != axis:
            return None
        if abs(factor.form[0][2] * (walk.cells * spacing[axis]) ** 2 - 1) > 1e-9:
            return None
        size = period[axis]
        waves = np.arange(size // 2 + 1 if axis == len(period) - 1 else size)
        exponent = -2 * walk.variance * np.sin(np.pi * waves / size) ** 2
        line = np.exp(exponent.clip(min=-200)) * (exponent if slope else 1)
        lines.append(line if size > 1 else factor.profile(np.zeros(1)))
    if len(lines) != len(period):
        return None
    return reduce(np.multiply.outer, lines, np.array(term.weight))


def _mass_beyond_window(nu: float, inverse: Floats) -> float:
    """What `window` leaves out of a Matérn spectrum, which is a Student density."""
    d = len(inverse)
    side = (np.arange(24) + 0.5) / 12 - 1
    face = np.stack(np.meshgrid([1.0], *[side] * (d - 1))).reshape(d, -1)
    rays = np.hstack([np.roll(face, axis, axis=0) for axis in range(d)])
    squares = np.einsum("ir,ij,jr->r", rays, inverse, rays)
    shares = squares ** (-d / 2)  # The solid angle of each ray, once the density is round.
    steps = np.linspace(1, REACH[d], 41)
    drops = -np.diff(window(rays[..., None] * steps, d).prod(axis=0))
    radii = np.outer(squares, ((steps[1:] + steps[:-1]) / 2) ** 2)
    beyond = special.chdtrc(d, radii) if np.isinf(nu) else special.fdtrc(d, 2 * nu, radii / d)
    return float(shares @ np.sum(drops * beyond, axis=1) / shares.sum())


def _aliased_matern(nu: float, metric: Floats, shape: Sequence[int]) -> Floats:
    """For the squared distance hᵀ `metric` h between cells h apart."""
    d, inverse = len(shape), 4 * np.pi**2 * np.linalg.inv(metric)
    peak = np.sqrt(np.linalg.det(inverse) / (2 * np.pi) ** d)

    def density(cycles: Sequence[Floats]) -> Floats:
        s = sum(inverse[i, j] * cycles[i] * cycles[j] for i in range(d) for j in range(d))
        if np.isinf(nu):
            return peak * np.exp(-s / 2)[None]
        scale = peak * special.poch(nu, d / 2) / nu ** (d / 2)
        return scale * np.power(1 + s / (2 * nu), -nu - d / 2)[None]

    # The aliases left out are flat across the lattice's frequencies.
    return periodic_sum(density, shape)[0] + _mass_beyond_window(nu, inverse)


def aliased_spectrum(term: Term, spacing: Floats, period: Sequence[int]) -> Floats:
    """Σₖ f(ω + 2πk / δ) for a Matérn term, or for a derivative of one."""
    axes = np.flatnonzero(np.greater(period, 1))
    first, *others = term.factors
    profile = first.profile
    base = profile.profile if isinstance(profile, Slope | ShapeDerivative) else profile
    known = [Identity()] * isinstance(profile, Slope) == [factor.profile for factor in others]
    forms = [as_matrix(f.form, len(period)) * np.outer(spacing, spacing) for f in term.factors]
    metric, *change = (form[np.ix_(axes, axes)] for form in forms)
    if not (isinstance(base, MaternProfile) and known and metric.diagonal().all()):
        raise ValueError(
            "embedding='aliased' needs the spectrum in closed form: sums and multiples of Matern, "
            "RBF and QuasiMatern. Use embedding='wrapped', which serves any stationary kernel."
        )

    def moved(step: float) -> Floats:
        shape = replace(base, nu=base.nu * np.exp(step * isinstance(profile, ShapeDerivative)))
        return _aliased_matern(shape.nu, metric + step * sum(change), [m for m in period if m > 1])

    values = moved(0.0) if base is profile else (moved(_STEP) - moved(-_STEP)) / (2 * _STEP)
    return term.weight * values.reshape(period)[..., : period[-1] // 2 + 1]
