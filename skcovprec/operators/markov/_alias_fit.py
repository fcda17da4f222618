"""Reweighting the terms of a lattice spectrum, to bring it nearer to the sampled Matérn's.

Differences understate high frequencies, and sampling folds in those beyond the lattice. Neither
moves the covariance much, but a likelihood weighs all frequencies alike, and would move ν.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.polynomial.polynomial import polyval

from skcovprec._runtime._typing import Floats
from skcovprec.operators.markov._field import operator_stencil

_SHELLS = 2
_RIDGE = 1e-4
_STEPS = 8


def _cube(side: Sequence[float], d: int) -> Floats:
    return np.array(list(product(side, repeat=d)), dtype=float)


def _sampled_spectrum(alpha: float, diffusion: Floats, frequencies: Floats) -> Floats:
    """(1 + ξᵀHξ)^(−α) summed over the aliases of ξ. The far ones decay as a power."""
    d = len(diffusion)
    shifts = _cube(range(-_SHELLS, _SHELLS + 1), d)
    aliases = frequencies[:, None] + 2 * np.pi * shifts
    values = (1 + np.sum(aliases @ diffusion * aliases, axis=-1)) ** -alpha
    outer = 2 * np.pi * shifts[np.abs(shifts).max(axis=1) == _SHELLS]
    shell = np.sum((1 + np.sum(outer @ diffusion * outer, axis=-1)) ** -alpha)
    return values.sum(axis=1) + shell / (((_SHELLS + 0.5) / (_SHELLS - 0.5)) ** (2 * alpha - d) - 1)


def spectrum_on_rays(alpha: float, diffusion: Floats, radii: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of L and the sampled Matérn's spectrum, at `radii` along a few directions."""
    d = len(diffusion)
    rays = _cube((-1, -0.5, 0, 0.5, 1) if d < 3 else (-1, 0, 1), d)
    rays = rays[: len(rays) // 2][np.abs(rays[: len(rays) // 2]).max(axis=1) == 1]
    frequencies = (radii[:, None, None] * rays).reshape(-1, d)
    waves = np.sin(frequencies @ _cube((-1, 0, 1), d).T / 2) ** 2
    symbol = -2 * waves @ operator_stencil(diffusion).ravel()
    return symbol, _sampled_spectrum(alpha, diffusion, frequencies)


def alias_factors(
    alpha: float, diffusion: Floats, polynomials: Sequence[Floats], white: float, top: float
) -> Floats:
    """Positive factors for each 1 / polynomial(L), and then for the constant `white`.

    Together these terms are near (1 + L)^(−α). The fit is of the logarithm of the spectrum,
    by a fixed number of damped steps, so that it is smooth in the arguments.
    """
    # Most of the frequencies are low ones, which carry the variance.
    radii = np.r_[np.geomspace(1 / np.sqrt(top + 10), 0.8, 20), np.linspace(1, np.pi, 6)]
    symbol, wanted = spectrum_on_rays(alpha, diffusion, radii)
    terms = np.column_stack([*(1 / polyval(symbol, b) for b in polynomials), white + 0 * symbol])
    terms /= wanted[:, None]
    logs, ridge = np.zeros(terms.shape[1]), _RIDGE * len(terms)
    for _ in range(_STEPS):
        scaled = terms * np.exp(logs)
        total = scaled.sum(axis=1)
        shares = scaled / total[:, None]
        curvature = shares.T @ shares + 10 * ridge * np.eye(len(logs))
        logs -= np.linalg.solve(curvature, shares.T @ np.log(total) + ridge * logs)
    # A lattice that does not resolve the range has no power law to extend.
    return np.exp(logs * (top - 1) / (top + 4))
