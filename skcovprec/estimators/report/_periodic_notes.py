"""What a periodic model approximates, in words."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.gaussian_process.kernels import Kernel

from skcovprec.geometry._sites import Sites
from skcovprec.inference.periodic._model import PeriodicModel
from skcovprec.operators.periodic._embedding import EXACT_KINDS

SLOW_SOLVES = (
    "The range is so long, or the field so smooth, that solves take hundreds of iterations. The "
    "estimates and intervals are therefore from Vecchia's likelihood."
)


def range_advice(model: PeriodicModel, kernel: Kernel, tau: ArrayLike) -> list[str]:
    if (found := model.too_short(kernel.theta)) is None:
        return []
    axis, correlation, enough = found
    return [
        f"The range is too long for tau={tau!s}: the period gives the two ends of axis "
        f"{axis} a correlation of {correlation:.2f}, which biases the estimates. Use "
        + (f"tau={enough:g}, " if np.isfinite(enough) else "")
        + "tau='auto', a trend, or DifferenceFilterGP."
    ]


def lattice_notes(model: PeriodicModel, sites: Sites) -> list[str]:
    """`sites` are where the user has them."""
    embedding, cells = model.embedding, model.data.sites.points
    small, large = (" x ".join(map(str, s)) for s in (embedding.grid.shape, embedding.period))
    notes = [
        f"The likelihood is that of the {embedding.kind} embedding of {small} cells in "
        f"{large}, which is {'exact' if embedding.kind in EXACT_KINDS else 'periodic'}. "
        "Kriging uses the kernel itself."
    ]
    if sites.grid is not embedding.grid:
        moved = np.linalg.norm(sites.points - cells, axis=1)
        notes.append(
            f"For the likelihood, sites were moved to cells of spacing "
            f"{', '.join(f'{step:.3g}' for step in embedding.grid.spacing)}: by "
            f"{moved.mean():.3g} on average and {moved.max():.3g} at most. They fill "
            f"{len(np.unique(cells, axis=0)):,} cells."
        )
    return notes


def without_embedding(reason: str) -> str:
    return (
        f"{reason}, so the model is the exact one at the sites as given, and no embedding is "
        "used. embedding='wrapped' insists on one."
    )
