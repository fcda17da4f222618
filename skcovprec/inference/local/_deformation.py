"""A stationary covariance with its variance, nugget, smoothness and geometry changed."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import expm

from skcovprec._runtime._typing import Floats
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._covariance import (
    SMALLEST_PIVOT,
    Covariance,
    Factor,
    Form,
    SingularCovariance,
    Term,
    as_form,
    as_matrix,
    evaluate,
)
from skcovprec.kernels._profiles import Identity, MaternProfile, ShapeDerivative, Slope
from skcovprec.kernels._two_scale import TwoScaleProfile

VARIANCE, NUGGET, SMOOTHNESS, RANGE = range(4)
"""Places in `theta`. Anisotropy follows: two entries in the plane, and one for each other axis."""

_LONGEST_SEEN = 2.0  # In radii. A window cannot tell longer ranges apart.
_SHORTENING = 0.35  # The rise in log ν at which most of a range beyond that is given up.
_STEP = 1e-5  # Of central differences, whose error is then about 1e-10.


def plane_at(points: Floats, axes: Axes) -> Floats:
    """Unit vectors along the first two coordinates, or east and north: shape (m, n_axes, 2)."""
    plane = np.tile(np.eye(points.shape[1])[:, :2], (len(points), 1, 1))
    if axes.sphere:
        up = points[:, :3] / np.linalg.norm(points[:, :3], axis=1, keepdims=True)
        lon = np.arctan2(up[:, 1], up[:, 0])
        east = np.column_stack([-np.sin(lon), np.cos(lon), np.zeros(len(lon))])
        plane[:, :3] = np.stack([east, np.cross(up, east)], axis=-1)
    return plane


def has_plane(axes: Axes) -> bool:
    """Whether two coordinates are spatial, so that a covariance can turn among them."""
    return len(axes.columns) - axes.timed >= 2


def _generators(centre: Floats, axes: Axes, whitening: Floats) -> Floats:
    """Matrices whose weighted sum is the logarithm of a stretch of space."""
    identity = np.eye(len(centre))
    generators, further = [identity], axes.columns[1:]
    if has_plane(axes):
        plane, further = plane_at(centre[None], axes)[0], axes.columns[2:]
        root = np.linalg.qr(whitening @ plane, mode="r")
        for shear in ([[1.0, 0.0], [0.0, -1.0]], [[0.0, 1.0], [1.0, 0.0]]):
            generators.append(plane @ np.linalg.solve(root, np.array(shear) @ root) @ plane.T)
    return np.array(generators + [np.diag(identity[axis]) for (axis,) in further])


def with_scales_apart(covariance: Covariance) -> Covariance:
    """The same covariance, with a term for each scale of a `TwoScaleMatern`."""

    def parts(factor: Factor) -> list[tuple[float, Factor]]:
        if not isinstance(both := factor.profile, TwoScaleProfile):
            return [(1.0, factor)]
        longer = tuple((i, j, w / both.ratio**2) for i, j, w in factor.form)
        return [
            (1.0, Factor(MaternProfile(1.5), factor.form)),
            (both.weight, Factor(MaternProfile(both.nu), longer)),
        ]

    terms = (
        Term(term.weight * math.prod(w for w, _ in choice), tuple(f for _, f in choice))
        for term in covariance.terms
        for choice in product(*map(parts, term.factors))
    )
    return Covariance(tuple(terms), covariance.nugget)


def smoothness(factor: Factor) -> float:
    """The ν of a Matérn, and otherwise NaN."""
    profile = factor.profile
    return profile.nu if isinstance(profile, MaternProfile) else np.nan


def leading_term(covariance: Covariance) -> Term:
    """That with the shortest range."""

    def steepness(term: Term) -> float:
        return sum(w for factor in term.factors for i, j, w in factor.form if i == j)

    return max(covariance.terms, key=steepness, default=Term(0.0))


def _symmetric(matrix: Floats) -> Form:
    return as_form((matrix + matrix.T) / 2)


@dataclass(frozen=True, eq=False)
class Deformation:
    """The covariances near `base`. `theta` holds logarithms of factors, so zero is `base`.

    The factor on the variance is that on the semivariance over `lags`, the steps between
    neighbouring sites. The data fix that whatever the range and smoothness, unlike the sill.

    Only the leading term changes its smoothness. If its range is longer than the window can see,
    by the factor exp(`excess`), the range shortens as ν rises. Otherwise the sill would explode,
    and slopes would be carried across gaps.
    """

    base: Covariance
    generators: Floats
    lags: Floats
    excess: float

    @classmethod
    def at(
        cls,
        base: Covariance,
        centre: Floats,
        axes: Axes,
        whitening: Floats,
        step: float,
        radius: float,
    ) -> "Deformation":
        """For a window of this `radius`, with sites a `step` apart. Both are whitened distances."""
        if base.dilated:
            raise ValueError("A Gneiting kernel cannot vary from place to place. Use Separable.")
        back = np.linalg.inv(whitening)
        metric = as_matrix(sum((f.form for f in leading_term(base).factors), ()), len(centre))
        steepest = max(np.linalg.eigvalsh(back @ metric @ back)[-1], 1e-300)
        excess = max(0.0, -float(np.log(np.sqrt(steepest) * _LONGEST_SEEN * radius)))
        return cls(base, _generators(centre, axes, whitening), step * back, excess)

    @property
    def size(self) -> int:
        return RANGE + len(self.generators)

    def _smoothed(self, factor: Factor, change: float) -> tuple[Factor, list[tuple[Factor, ...]]]:
        """`factor` with log ν raised by `change`, and the parts of its derivative in that."""
        rise = max(change, 0.0) / _SHORTENING
        left = float(np.exp(-(rise**2)))
        gain, slope = (
            np.exp(2 * self.excess * (1 - left)),
            4 * self.excess * left * rise / _SHORTENING,
        )
        form = tuple((i, j, float(gain * w)) for i, j, w in factor.form)
        profile = MaternProfile(smoothness(factor) * float(np.exp(change)))
        parts: list[tuple[Factor, ...]] = [(Factor(ShapeDerivative(profile, "nu"), form),)]
        if slope:
            by_form = tuple((i, j, slope * w) for i, j, w in form)
            parts.append((Factor(Slope(profile), form), Factor(Identity(), by_form)))
        return Factor(profile, form), parts

    def _unscaled(self, theta: Floats) -> tuple[tuple[Term, ...], list[list[Term]]]:
        """The terms with their weights unchanged, and their derivatives from `SMOOTHNESS` on."""
        count, n_axes = self.generators.shape[:2]
        moves = theta[RANGE:] + _STEP * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
        maps = expm(-np.tensordot(moves, self.generators, 1))
        stretch, slopes = maps[0], (maps[1 : count + 1] - maps[count + 1 :]) / (2 * _STEP)
        turns = 2 * np.linalg.inv(stretch) @ slopes
        terms, leading = [], leading_term(self.base)
        derivatives: list[list[Term]] = [[] for _ in range(count + 1)]
        for term in self.base.terms:
            factors, by_shape = [], []
            for f in term.factors:
                new = replace(f, form=_symmetric(stretch.T @ as_matrix(f.form, n_axes) @ stretch))
                parts: list[tuple[Factor, ...]] = []
                if term is leading and np.isfinite(smoothness(f)):
                    new, parts = self._smoothed(new, float(theta[SMOOTHNESS]))
                factors.append(new)
                by_shape.append(parts)
            terms.append(Term(term.weight, tuple(factors)))
            for k, f in enumerate(factors):
                others = (*factors[:k], *factors[k + 1 :])
                derivatives[0] += [Term(term.weight, others + part) for part in by_shape[k]]
                for derivative, turn in zip(derivatives[1:], turns, strict=True):
                    by_form = Factor(Identity(), _symmetric(as_matrix(f.form, n_axes) @ turn))
                    derivative.append(
                        Term(term.weight, (*others, Factor(Slope(f.profile), f.form), by_form))
                    )
        return tuple(terms), derivatives

    def _semivariances(self, parts: list[Covariance]) -> Floats:
        lags = np.vstack([np.zeros(self.lags.shape[1]), self.lags])
        values = np.array(evaluate(parts, lambda axis: lags[:, axis], (len(lags),)))
        return values[:, 0] - values[:, 1:].mean(axis=1)

    @cached_property
    def _level(self) -> float:
        return float(self._semivariances([self.base])[0])

    def __call__(self, theta: Floats) -> tuple[Covariance, Floats]:
        """The covariance, and the matrix that turns its derivatives into those in `theta`."""
        terms, derivatives = self._unscaled(theta)
        parts = [Covariance(terms), *(Covariance(tuple(d)) for d in derivatives)]
        levels = self._semivariances(parts)
        if not min(levels[0], self._level) > SMALLEST_PIVOT * self.base.variance:
            raise SingularCovariance
        scale = float(np.exp(theta[VARIANCE]) * self._level / levels[0])
        field, *slopes = (
            Covariance(tuple(replace(t, weight=scale * t.weight) for t in part.terms))
            for part in parts
        )
        nugget = self.base.nugget * float(np.exp(theta[VARIANCE] + theta[NUGGET]))
        chain = np.eye(self.size)
        chain[VARIANCE, NUGGET], chain[SMOOTHNESS:, VARIANCE] = 1.0, -levels[1:] / levels[0]
        return Covariance(field.terms, nugget, (field, Covariance(nugget=nugget), *slopes)), chain
