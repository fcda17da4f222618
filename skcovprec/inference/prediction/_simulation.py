"""Unconditional draws of a field at any points."""

import numpy as np

from skcovprec._runtime._memory import memory_available, require_memory
from skcovprec._runtime._parallel import thread_map
from skcovprec._runtime._seeds import Sampler
from skcovprec._runtime._sizes import DENSE_LIMIT
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._grid import Grid, detect_grid
from skcovprec.geometry._sites import Sites, repeats, spatial_order
from skcovprec.inference.data._observations import Observations
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._covariance import Covariance, SingularCovariance
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators.periodic._embedding import Embedding, is_definite
from skcovprec.operators.periodic._matrix import Torus
from skcovprec.solvers._dense import DenseSolver
from skcovprec.solvers._low_rank import looks_low_rank
from skcovprec.solvers._pcg import PCGSolver

# A field too smooth to factor in float64 is drawn with white noise of this relative variance.
_LEAST_NOISE = 1e-9
_MOST_CELLS_PER_SITE = 100  # Past it, a larger embedding is slower than the filter's draws.
_BYTES_PER_CELL, _BYTES_PER_POINT = 80, 2500


def require_draws(count: int, n_points: int) -> None:
    """Refuse draws that could not be held, twice over while they are put together."""
    what = f"{count:,} draws at {n_points:,} points"
    require_memory(16.0 * n_points * count, what, "Ask for fewer n_samples at a time.")


def _on_grid(covariance: Covariance, grid: Grid, points: Floats, noise: Floats) -> Sampler | None:
    """Exact draws from the smallest embedding that is positive definite, if there is one."""
    most = min(_MOST_CELLS_PER_SITE * len(points), 2**25, memory_available() / _BYTES_PER_CELL)
    for embedding in Embedding(grid, grid.shape, "standard").enlargements(int(most)):
        (spectrum,) = embedding.spectra([covariance])
        if is_definite(spectrum):
            break
    else:
        return None
    torus, root = Torus(embedding, points), np.sqrt(spectrum.clip(min=0.0))
    deviations = np.sqrt(noise + covariance.nugget)

    def one(rng: np.random.Generator) -> Floats:
        field = torus.to_sites(root * torus.white_noise(rng))
        return field + deviations * rng.standard_normal(len(field)) if deviations.any() else field

    return lambda count, rng: np.array(thread_map(one, rng.spawn(count))).T


class _Factored:
    """Draws through a dense factor or the adaptive filter."""

    def __init__(
        self, covariance: Covariance, points: Floats, axes: Axes, noise: Floats, seed: int
    ) -> None:
        what = f"Joint draws at {len(points):,} points"
        require_memory(_BYTES_PER_POINT * len(points), what, "Pass fewer rows of X.")
        self._order = order = spatial_order(points)
        distinct, self._position = np.unique(repeats(points[order]), return_inverse=True)
        sites = Sites(points[order[distinct]], axes).gridded()
        # The field is drawn alone: a filter whitens it far better than it does field plus noise.
        field, self._n_places = Covariance(covariance.terms), len(sites)
        solver = DenseSolver() if len(sites) <= DENSE_LIMIT else PCGSolver(random_state=seed)
        variance = noise + covariance.nugget
        least = max(_LEAST_NOISE * field.variance, 1e-300)
        # A very smooth one is of low rank next to the noise, which repeated points cannot share.
        most = max(variance.min() * (len(sites) == len(points)), least)
        smooth = looks_low_rank(field, sites.points, np.full(len(sites), most))
        for shared in (most,) if smooth else (0.0, least):
            try:
                matrix = CovarianceMatrix(sites, field, np.full(len(sites), shared))
                self._factorization = solver.factor(matrix)
                # Build the filter now, so that a singular one is caught.
                self._factorization.draw(np.ones((len(sites), 1)))
                break
            except SingularCovariance:
                if shared:
                    raise
        self._deviations = np.sqrt((variance - shared).clip(min=0.0))[:, None]

    def __call__(self, count: int, rng: np.random.Generator) -> Floats:
        drawn = self._factorization.draw(rng.standard_normal((self._n_places, count)))
        out = self._deviations * rng.standard_normal((len(self._order), count))
        out[self._order] += drawn[self._position]
        return out


def field_sampler(
    covariance: Covariance, points: Floats, axes: Axes, noise: Floats, rng: np.random.Generator
) -> Sampler:
    """Draws of field + nugget + `noise`, in near-linear time and memory."""
    grid = None if axes.sphere else detect_grid(points)
    by_fft = _on_grid(covariance, grid, points, noise) if grid else None
    return by_fft or _Factored(covariance, points, axes, noise, int(rng.integers(2**62)))


def joint_sampler(
    covariance: Covariance,
    data: Observations,
    points: Floats,
    include_noise: bool,
    rng: np.random.Generator,
) -> Sampler:
    """Draws of the data, and then of the field at `points` with the nugget or without."""
    everywhere, nugget = np.vstack([data.sites.points, points]), covariance.nugget
    noise = np.r_[data.noise + nugget, np.full(len(points), include_noise * nugget)]
    return field_sampler(Covariance(covariance.terms), everywhere, data.sites.axes, noise, rng)
