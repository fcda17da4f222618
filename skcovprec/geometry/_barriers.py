"""Lines in the plane that a field does not cross, and the domains that they enclose."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._parallel import spans
from skcovprec._runtime._typing import Bools, Floats, Ints
from skcovprec.geometry._lattice import Interpolation, Lattice
from skcovprec.geometry._stencils import Maximin, Stencils

_FAR = 1e3  # In extents of the sites: where a barrier that leaves them is taken to end.
_NUDGE = np.array([np.pi, np.e]) * 1e-8  # In extents. It takes a barrier off any site or node.
_FORMS = "arrays of vertices of shape (n, 2), shapely lines or polygons, or a list of such"


def as_lines(given: Any) -> list[Floats]:
    """The vertices of each line. A polygon stands for its outline and those of its holes."""
    given = list(given.geometry) if hasattr(given, "crs") else given
    if hasattr(given, "geom_type"):
        shapely = optional("shapely")
        parts = shapely.get_parts(shapely.get_parts(given))
        rings = (shapely.get_rings(x) if x.geom_type == "Polygon" else [x] for x in parts)
        return as_lines([shapely.get_coordinates(x) for some in rings for x in some])
    if not isinstance(given, list | tuple | np.ndarray):
        raise ValueError(f"barriers must be {_FORMS}; got {given!r}.")
    if not (len(given) and isinstance(given[0], list | tuple | np.ndarray) and len(given[0])):
        return [line for part in given for line in as_lines(part)]
    if not np.isscalar(given[0][0]):
        return [line for part in given for line in as_lines(part)]
    line = np.array(given, dtype=float)
    if line.shape[1:] != (2,) or len(line) < 2 or not np.isfinite(line).all():
        raise ValueError(
            f"barriers must be {_FORMS}, each with two or more finite vertices; one has the shape "
            f"{line.shape}."
        )
    return [line]


@dataclass(frozen=True, eq=False)
class Barriers:
    """Straight `segments`, of shape (n, 2 ends, 2 axes), near the sites that span `box`."""

    segments: Floats
    box: Floats

    @classmethod
    def around(cls, lines: list[Floats], points: Floats) -> Self:
        """A loose end outside the box of the sites is led away, so that nothing flows round it."""
        box = np.array([points.min(axis=0), points.max(axis=0)])
        extent, ends = np.ptp(box, axis=0).max(), np.array([x[[0, -1]] for x in lines])
        places, counts = np.unique(ends.reshape(-1, 2), axis=0, return_counts=True)
        outward = 1.0 * (places >= box[1]) - (places <= box[0])
        loose = (counts == 1) & outward.any(axis=1)
        rays = np.stack([places, places + _FAR * extent * outward], axis=1)[loose]
        pieces = [np.stack([line[:-1], line[1:]], axis=1) for line in lines]
        return cls(np.concatenate([*pieces, rays]) + _NUDGE * extent, box)

    def __getstate__(self) -> dict[str, Any]:
        return {"segments": self.segments, "box": self.box}

    @cached_property
    def _tree(self) -> Any:
        shapely = optional("shapely")
        return shapely.STRtree(shapely.linestrings(self.segments))

    def _meet(self, make: Callable[[slice], Any], count: int) -> Bools:
        out = np.zeros(count, bool)
        for span in spans(count, 2**16):
            out[span.start + self._tree.query(make(span), "intersects")[0]] = True
        return out

    def cross(self, starts: Floats, ends: Floats) -> Bools:
        """For each straight path."""
        lines = optional("shapely").linestrings
        return self._meet(lambda x: lines(np.stack([starts[x], ends[x]], axis=1)), len(starts))

    def touch(self, lows: Floats, highs: Floats) -> Bools:
        """For each rectangle."""
        box = optional("shapely").box
        return self._meet(lambda x: box(*lows[x].T, *highs[x].T), len(lows))

    @property
    def in_reach(self) -> bool:
        """Whether any is within two extents of the sites, beyond which no lattice is padded."""
        reach = 2 * np.ptp(self.box, axis=0).max()
        return bool(self.touch(self.box[:1] - reach, self.box[1:] + reach)[0])

    @cached_property
    def _faces(self) -> Any:
        shapely, reach = optional("shapely"), np.ptp(self.box, axis=0).max() * _FAR / 2
        frame = shapely.box(*self.box[0] - reach, *self.box[1] + reach).exterior
        noded = shapely.node(shapely.multilinestrings([*self._tree.geometries, frame]))
        return shapely.get_parts(shapely.polygonize([noded]))

    def domains(self, points: Floats) -> Ints:
        """The number of the area that each point is in, or -1 if it is very far away."""
        shapely, out = optional("shapely"), np.full(len(points), -1)
        faces, rows = shapely.STRtree(shapely.points(points)).query(
            shapely.from_wkb(shapely.to_wkb(self._faces)),
            "contains",  # Threads share no geometry.
        )
        out[rows] = faces
        return out


class CutMaximin(Maximin):
    """A site's neighbours are those that it can see."""

    def __init__(self, points: Floats, whitening: Floats, barriers: Barriers) -> None:
        super().__init__(points, whitening)
        self._points, self._barriers = points, barriers

    def stencils(self, reach_far: bool = False, rows: Ints | None = None) -> Stencils:
        found = super().stencils(reach_far, rows)
        index, own = found.index.copy(), np.broadcast_to(found.index[:, -1:], found.index.shape)
        around = self._points[index]
        near = self._barriers.touch(around.min(axis=1), around.max(axis=1))[:, None] & (
            index != own
        )
        hidden = self._barriers.cross(around[near], self._points[own[near]])
        index[near] = np.where(hidden, own[near], index[near])
        # Those that it sees come first, so that a narrower stencil keeps them.
        first = np.argsort(index == own, axis=1, kind="stable")
        return replace(found, index=np.take_along_axis(index, first, axis=1))


@dataclass(frozen=True, eq=False)
class CutLattice(Lattice):
    """A point takes its value from the corners of its cell that it can see.

    The fields on it share what is `kept`.
    """

    barriers: Barriers
    kept: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def nodes(self) -> Floats:
        return np.stack(np.meshgrid(*self.axes(), indexing="ij"), axis=-1).reshape(-1, 2)

    @cached_property
    def _crossed(self) -> Bools:
        """For each node, whether a barrier is in the cell of which it is the lowest corner."""
        return self.barriers.touch(self.nodes, self.nodes + self.spacing)

    def edges(self, step: tuple[int, int]) -> tuple[Ints, Ints]:
        """The pairs of nodes that are this `step` apart and see each other. None wraps around."""
        starts = np.argwhere(np.ones(self.shape, bool))
        starts = starts[np.all((starts + step >= 0) & (starts + step < self.shape), axis=1)]
        a, b, cell = (
            np.asarray(x @ [self.shape[1], 1], np.int64)
            for x in (starts, starts + step, starts + np.minimum(step, 0))
        )
        cut = self._crossed[cell]
        cut[cut] = self.barriers.cross(self.nodes[a[cut]], self.nodes[b[cut]])
        return a[~cut], b[~cut]

    def interpolation(self, points: Floats) -> Interpolation:
        """One that sees no corner has no `fade`, like one beyond the lattice."""
        at = super().interpolation(points)
        rows = np.flatnonzero(self._crossed[at.nodes[0]] & (at.fade > 0))
        weights, fade = at.weights.copy(), at.fade.copy()
        for own, nodes in zip(weights, at.nodes, strict=True):
            own[rows] *= ~self.barriers.cross(points[rows], self.nodes[nodes[rows]])
        seen = weights[:, rows].sum(axis=0)
        weights[:, rows] *= fade[rows] / seen.clip(min=1e-300)
        fade[rows] *= seen > 0
        return replace(at, weights=weights, fade=fade)
