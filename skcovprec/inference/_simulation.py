"""Unconditional draws of a field at any points."""

import numpy as np

from skcovprec._memory import require_memory
from skcovprec._typing import Floats
from skcovprec.geometry._sites import Sites, repeats, spatial_order
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._covariance import Covariance, SingularCovariance
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._dense import DenseSolver
from skcovprec.solvers._low_rank import looks_low_rank
from skcovprec.solvers._pcg import PCGSolver
from skcovprec.solvers._registry import DENSE_LIMIT

# A field too smooth to factor in float64 is drawn with white noise of this relative variance.
_LEAST_NOISE = 1e-9


def draw_field(
    covariance: Covariance,
    points: Floats,
    axes: Axes,
    noise: Floats,
    count: int,
    rng: np.random.Generator,
) -> Floats:
    """`count` draws of field + nugget + `noise`, in near-linear time and memory."""
    require_memory(
        32.0 * len(points) * count,
        f"{count:,} draws at {len(points):,} points",
        "Ask for fewer n_samples at a time.",
    )
    order = spatial_order(points)
    distinct, position = np.unique(repeats(points[order]), return_inverse=True)
    sites = Sites(points[order[distinct]], axes).gridded()
    # The field is drawn alone: a filter whitens it far better than it does field plus noise.
    field = Covariance(covariance.terms)
    seed, normals = int(rng.integers(2**62)), rng.standard_normal((len(sites), count))
    solver = DenseSolver() if len(sites) <= DENSE_LIMIT else PCGSolver(random_state=seed)
    variance = noise + covariance.nugget
    least = max(_LEAST_NOISE * field.variance, 1e-300)
    # A very smooth one is of low rank next to the noise, which repeated points cannot share.
    most = max(variance.min() * (len(sites) == len(points)), least)
    smooth = looks_low_rank(field, sites.points, np.full(len(sites), most))
    for shared in (most,) if smooth else (0.0, least):
        try:
            matrix = CovarianceMatrix(sites, field, np.full(len(sites), shared))
            drawn = solver.factor(matrix).draw(normals)
            break
        except SingularCovariance:
            if shared:
                raise
    out = np.sqrt((variance - shared).clip(min=0.0))[:, None] * rng.standard_normal(
        (len(points), count)
    )
    out[order] += drawn[position]
    return out
