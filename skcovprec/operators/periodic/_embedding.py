"""Periodic covariances on a lattice that contains the data's (Guinness and Fuentes 2014)."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from scipy import fft

from skcovprec._runtime._memory import require_memory
from skcovprec._runtime._typing import Floats
from skcovprec.geometry._grid import Grid
from skcovprec.kernels._covariance import Covariance, SingularCovariance, Term, evaluate
from skcovprec.operators.periodic._aliasing import aliased_spectrum, random_walk_spectrum
from skcovprec.operators.periodic._wrapping import periodic_sum

EXACT_KINDS = ("standard", "cutoff")
KINDS = ("wrapped", "aliased", *EXACT_KINDS)

# The cutoff embedding's support, in diameters of the data's lattice.
_CUTOFF_RADIUS = 1.5 / np.sqrt(2)
_ROUNDING = 1e-12  # A negative eigenvalue under this share of the largest is taken as zero.


def is_definite(spectrum: Floats) -> bool:
    """Whether no eigenvalue is negative beyond rounding."""
    return bool(spectrum.min() >= -_ROUNDING * spectrum.max())


def _values(parts: Sequence[Covariance], lags: Sequence[Floats]) -> Floats:
    return np.array(evaluate(parts, lags.__getitem__, np.broadcast_shapes(*map(np.shape, lags))))


@dataclass(frozen=True, eq=False)
class Embedding:
    """A way, one of `KINDS`, to make a covariance on `grid` repeat every `period` cells.

    Eigenvalues are laid out as the result of `scipy.fft.rfftn`.
    """

    grid: Grid
    period: tuple[int, ...]
    kind: str

    @classmethod
    def expanding(cls, grid: Grid, tau: Floats | float, kind: str) -> "Embedding":
        """`tau` times the grid, or what an exact kind needs, rounded up to fast FFT sizes.

        An axis with `tau` = 1 is not rounded, since that would not be Whittle's likelihood.
        """
        shape = np.array(grid.shape, dtype=float)
        least = tau * shape
        if kind == "standard":
            least = np.maximum(least, 2 * shape - 1)
        elif kind == "cutoff":
            diameter = np.linalg.norm((shape - 1) * grid.spacing)
            least = np.maximum(least, 2 * _CUTOFF_RADIUS * diameter / grid.spacing)
        least = np.where(shape > 1, np.ceil(least - 1e-9), 1)
        require_memory(
            200 * least.prod(),
            f"A periodic lattice of {' x '.join(f'{size:,.0f}' for size in least)} cells",
            "Use a larger spacing or a smaller tau, or DifferenceFilterGP, which needs no lattice.",
        )
        sizes = zip(map(int, least), grid.shape, strict=True)
        return cls(grid, tuple(m if m == n else fft.next_fast_len(m, True) for m, n in sizes), kind)

    @property
    def size(self) -> int:
        return prod(self.period)

    @property
    def multiplicity(self) -> Floats:
        """How many frequencies each eigenvalue along the last axis stands for."""
        waves = np.arange(self.period[-1] // 2 + 1)
        return np.where(2 * waves % self.period[-1] == 0, 1.0, 2.0)

    def transform(self, images: Floats) -> Floats:
        """The eigenvalues of circulants with these first rows."""
        return fft.rfftn(images, axes=range(-len(self.period), 0)).real

    def _wrapped(self, parts: Sequence[Covariance], axes: tuple[int, ...]) -> Floats:
        """Eq. 5, along the `axes` on which the parts vary."""
        lengths = self.grid.spacing * self.period

        def functions(x: Sequence[Floats]) -> Floats:
            lags = [np.zeros(1)] * len(lengths)
            for axis, share in zip(axes, x, strict=True):
                lags[axis] = share * lengths[axis]
            return _values(parts, lags)

        shape = [self.period[axis] for axis in axes]
        images = periodic_sum(functions, shape) if axes else functions(())
        layout = [size if axis in axes else 1 for axis, size in enumerate(self.period)]
        return self.transform(
            np.broadcast_to(images.reshape(-1, *layout), (len(parts), *self.period))
        )

    def _approximate(self, parts: Sequence[Covariance]) -> Floats:
        spacing, period = self.grid.spacing, self.period
        out = np.zeros((len(parts), *period[:-1], period[-1] // 2 + 1))
        to_wrap: dict[tuple[int, ...], list[list[Term]]] = defaultdict(lambda: [[] for _ in parts])
        for k, part in enumerate(parts):
            for term in part.terms:
                if (closed := random_walk_spectrum(term, spacing, period)) is not None:
                    out[k] += closed
                    continue
                varying = {a for f in term.factors for entry in f.form for a in entry[:2]}
                axes = tuple(sorted(axis for axis in varying if period[axis] > 1))
                if self.kind == "aliased" and axes:
                    out[k] += aliased_spectrum(term, spacing, period)
                else:
                    to_wrap[axes][k].append(term)
        for axes, terms in to_wrap.items():
            out += self._wrapped([Covariance(tuple(own)) for own in terms], axes)
        # The full sums are positive definite, so a negative value is an error of truncation.
        out[:, out[0] < 0] = 0.0
        return out

    def _cut_off(self, parts: Sequence[Covariance], lags: Sequence[Floats]) -> Floats:
        """Past the data's diameter, each ray goes on as a parabola until it is level."""
        spacing, varying = self.grid.spacing, np.greater(self.period, 1)
        inner = np.linalg.norm((np.array(self.grid.shape) - 1) * spacing)
        outer = np.min((spacing * self.period / 2)[varying])
        radius = np.sqrt(sum(lag**2 for lag in lags))
        shrink = inner / np.maximum(radius, inner)
        values, before = (_values(parts, [lag * shrink * c for lag in lags]) for c in (1, 1 - 1e-5))
        beyond = np.clip(radius, inner, outer) - inner
        slope = (values - before) / (1e-5 * inner)
        return values + slope * beyond * (1 - beyond / (2 * (outer - inner)))

    def _exact(self, parts: Sequence[Covariance]) -> Floats:
        # An even function needs half of its lags: those that are not negative on the last axis.
        steps = [fft.fftfreq(size, 1 / size) for size in self.period[:-1]]
        steps.append(np.arange(len(self.multiplicity)))
        lags = np.ix_(*map(np.multiply, self.grid.spacing, steps))
        cut = self.kind == "cutoff" and self.size > 1
        half = (self._cut_off if cut else _values)(parts, lags) * self.multiplicity
        return fft.rfftn(half, self.period).real

    def spectra(self, parts: Sequence[Covariance]) -> Floats:
        """The eigenvalues of a covariance, then of its derivatives, in O(m log m) for m cells.

        They leave out the nugget.
        """
        return self._exact(parts) if self.kind in EXACT_KINDS else self._approximate(parts)

    def enlargements(self, most_cells: float) -> Iterator["Embedding"]:
        """Exact embeddings of growing size."""
        for tau in (2, 3, 4, 6, 8, 12, 16, 24, 32):
            if tau ** np.sum(np.greater(self.period, 1)) * prod(self.grid.shape) > most_cells:
                return
            standard = Embedding.expanding(self.grid, tau, "standard")
            yield standard
            half = (self.grid.spacing * standard.period / 2)[np.greater(self.period, 1)]
            diameter = np.linalg.norm((np.array(self.grid.shape) - 1) * self.grid.spacing)
            if np.all(half >= _CUTOFF_RADIUS * diameter):
                yield replace(standard, kind="cutoff")

    def require_definite(self, covariance: Covariance, nugget: float) -> None:
        """Refuse a periodic covariance that is not positive definite, and say what would be."""

        def serves(embedding: Embedding) -> bool:
            return is_definite(embedding.spectra([covariance])[0] + nugget)

        if self.kind not in EXACT_KINDS or serves(self):
            return
        remedy = "embedding='wrapped' is, at any tau"
        if found := next(filter(serves, self.enlargements(2**23)), None):
            tau = min(m // n for m, n in zip(found.period, self.grid.shape, strict=True) if n > 1)
            remedy += f", and so is embedding={found.kind!r} with tau={tau}"
        raise SingularCovariance(
            f"The {self.kind} embedding on {' x '.join(map(str, self.period))} cells is not "
            f"positive definite for a kernel this smooth or this long in range. {remedy}."
        )
