"""The mean: a polynomial in the coordinates, plus covariates."""

from dataclasses import dataclass
from itertools import combinations_with_replacement, compress, product

import numpy as np
from scipy.linalg import solve_triangular

from skcovprec._runtime._typing import Bools, Floats

DEGREES = {None: -1, "constant": 0, "linear": 1, "quadratic": 2}


def _monomials(values: Floats, terms: tuple[tuple[int, ...], ...]) -> Floats:
    out = np.empty((len(values), len(terms)))
    for k, term in enumerate(terms):
        out[:, k] = values[:, list(term)].prod(axis=1)
    return out


@dataclass(frozen=True, eq=False)
class Trend:
    """Terms, each a product of columns, and a basis for them that is orthonormal on the data.

    The columns are the axes of the points, then the covariates. A covariate that the terms before
    it determine is not `kept`: it has no part in the basis, and a coefficient of zero.
    """

    terms: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    centre: Floats
    to_basis: Floats
    kept: Bools

    @property
    def kept_names(self) -> list[str]:
        """One for each column of the basis."""
        return list(compress(self.names, self.kept))

    def basis(self, points: Floats, covariates: Floats) -> Floats:
        return _monomials(np.hstack([points, covariates]) - self.centre, self.terms) @ self.to_basis

    def moved(self, basis: Floats, points: Floats) -> Floats:
        """The basis at other `points`, with the covariates of the rows of `basis`."""
        n_covariates = len(self.centre) - points.shape[1]
        raw = np.zeros((len(basis), len(self.terms)))
        raw[:, self.kept] = basis @ np.linalg.inv(self.to_basis[self.kept])
        covariates = raw[:, raw.shape[1] - n_covariates :] + self.centre[points.shape[1] :]
        return self.basis(points, covariates)

    def to_user_units(self) -> Floats:
        """The matrix that turns coefficients of the basis into those of the raw terms."""
        expansion = np.zeros((len(self.terms),) * 2)
        for k, term in enumerate(self.terms):
            for keep in product([True, False], repeat=len(term)):
                kept = tuple(c for c, flag in zip(term, keep, strict=True) if flag)
                shifts = [-self.centre[c] for c, flag in zip(term, keep, strict=True) if not flag]
                if kept in self.terms:
                    expansion[self.terms.index(kept), k] += np.prod(shifts)
        return expansion @ self.to_basis


def build_trend(
    kind: str | None, points: Floats, covariates: Floats, labels: list[str], sphere: bool
) -> Trend:
    """The trend `kind`, or an error that names a power which the sites cannot determine."""
    values, n_axes = np.hstack([points, covariates]), points.shape[1]
    terms = [
        term
        for degree in range(DEGREES[kind] + 1)
        for term in combinations_with_replacement(range(n_axes), degree)
        if not (sphere and term == (2, 2))  # x² + y² + z² is constant there.
    ] + [(column,) for column in range(n_axes, values.shape[1])]
    names = tuple("*".join(labels[c] for c in term) or "intercept" for term in terms)
    n_powers = len(terms) - covariates.shape[1]
    if len(values) < n_powers:
        raise ValueError(
            f"The mean has {n_powers} coefficients, which {len(values)} sample(s) cannot "
            "determine. Use a simpler trend."
        )
    centre = values.mean(axis=0) * (kind is not None)
    design = _monomials(values - centre, tuple(terms))
    upper = np.asarray(np.linalg.qr(design, mode="r"))
    # What rounding alone leaves of a dependent term grows with the distance from the origin.
    largest = np.abs(values).max(axis=0)
    offsets = largest / np.abs(values - centre).max(axis=0).clip(min=1e-16 * largest + 1e-300)
    kept, norms = np.ones(len(terms), bool), np.linalg.norm(design, axis=0)
    factor, offset = upper, 0.0
    for k, term in enumerate(terms):
        j, own = np.count_nonzero(kept[:k]), max([offset, *offsets[list(term)]])
        if j < len(factor) and abs(factor[j, j]) > (1e-9 + 1e-13 * own) * norms[k]:
            offset = own
        elif k < n_powers:
            raise ValueError(
                f"The term {names[k]} of the mean is constant, or collinear with the terms "
                f"before it ({', '.join(names[:k]) or 'none'}). Use a simpler trend."
            )
        else:
            kept[k] = False
            factor = np.asarray(np.linalg.qr(upper[:, kept], mode="r"))
    to_basis = np.zeros((len(terms), np.count_nonzero(kept)))
    if kept.any():
        to_basis[kept] = solve_triangular(factor, np.eye(len(factor)))
    return Trend(tuple(terms), names, centre, to_basis, kept)
