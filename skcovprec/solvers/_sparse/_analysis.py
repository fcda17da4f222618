"""The symbolic analysis: where each entry of the factor is stored."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from skcovprec._runtime._compile import compiled, inlined
from skcovprec._runtime._parallel import spans, thread_map
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.solvers._sparse._ordering import order_supernodes
from skcovprec.solvers._sparse._schedule import Schedule, schedule

_ENTRIES_PER_TASK = 1 << 19


class Layout(NamedTuple):
    """The supernodes, each a dense column-major panel in one flat array.

    Panel s starts at `offset[s]`. Its columns are `first[s]:first[s + 1]`, and its rows are
    `rows[row_start[s]:row_start[s + 1]]`: its own columns, then those below, ascending.

    The rows below fall into links, `link_start[s]:link_start[s + 1]`, one for each ancestor
    whose columns they are. A row of `links` is (s, ancestor, first row in the panel, number of
    rows, start in `relative`). `relative` then gives the place in the ancestor's panel of every
    row of s from that first row on.
    """

    first: Ints
    offset: Ints
    row_start: Ints
    rows: Ints
    link_start: Ints
    links: Ints
    relative: Ints


@inlined
def panel(layout: Layout, s: int) -> tuple[int, int, int]:
    """Offset, height and width of a supernode."""
    height = layout.row_start[s + 1] - layout.row_start[s]
    return layout.offset[s], height, layout.first[s + 1] - layout.first[s]


@dataclass(frozen=True)
class Analysis:
    """All that factorisations of matrices with one pattern share."""

    order: Ints  # the matrix's rows in elimination order
    rank: Ints  # the inverse permutation
    owner: Ints  # the supernode of each eliminated column
    parent: Ints
    layout: Layout
    schedule: Schedule
    positions: Ints  # the place in the panels of each entry of the pattern
    # Panels whose owner is done with them. Reusing them spares the page faults.
    spare: list[Floats] = field(default_factory=list)

    @property
    def nbytes(self) -> int:
        """Size of a factor. A selected inverse takes as much again, and so does a derivative."""
        return 8 * int(self.layout.offset[-1])

    @property
    def tallest(self) -> int:
        """Rows of the tallest panel."""
        return int(np.diff(self.layout.row_start).max())

    def locate(self, pattern: csr_array) -> Ints:
        """Place in the panels of each stored entry of `pattern`, or -1 outside the factor."""
        return _positions(pattern, self.rank, self.owner, self.layout)

    def zeros(self) -> Floats:
        """Panels of zeros, in spare memory if there is some."""
        try:
            panels = self.spare.pop()
        except IndexError:
            return np.zeros(self.layout.offset[-1])
        thread_map(lambda span: panels[span].fill(0.0), spans(len(panels), 8 * _ENTRIES_PER_TASK))
        return panels

    def scatter(self, values: Floats) -> Floats:
        """The lower triangle of the permuted matrix with these `values`, as panels."""
        if values.shape != self.positions.shape:
            raise ValueError(
                f"Got values of shape {values.shape} for a pattern of {len(self.positions)} "
                "entries. Pass one value for each stored entry of the analysed pattern."
            )
        panels = self.zeros()

        def fill(span: slice) -> None:
            panels[self.positions[span]] = values[span]

        thread_map(fill, spans(len(values), _ENTRIES_PER_TASK))
        return panels

    def gather(self, panels: Floats) -> Floats:
        """The values that `panels` has on the pattern."""
        values = np.empty(len(self.positions))
        thread_map(
            lambda span: panels.take(self.positions[span], out=values[span], mode="clip"),
            spans(len(values), _ENTRIES_PER_TASK),
        )
        return values


def analyse(pattern: csr_array) -> Analysis:
    """Order a symmetric pattern and lay out its factor, without allocating the factor.

    `pattern` holds either triangle or both, with no entry repeated. Its values are not read:
    a stored zero is an entry. Time and memory are nearly linear in its size.
    """
    n = pattern.shape[0]
    if pattern.format != "csr" or pattern.shape != (n, n) or not n:
        raise ValueError(
            f"The pattern must be a square CSR matrix with at least one row, not a "
            f"{pattern.format} matrix of shape {pattern.shape}."
        )
    row = np.repeat(np.arange(n, dtype=pattern.indices.dtype), np.diff(pattern.indptr))
    edges = csr_array((row != pattern.indices, pattern.indices, pattern.indptr), shape=(n, n))
    graph = csr_array(edges + edges.T)
    order, first, parent = order_supernodes(graph)
    rank = np.argsort(order)
    owner = np.repeat(np.arange(len(parent)), np.diff(first))

    # The first pass counts each panel's rows, and the second writes them.
    structure = graph.indptr.astype(np.int64), graph.indices.astype(np.int32, copy=False)
    heights = np.zeros(len(parent), dtype=np.int64)
    _panel_rows(*structure, order, owner[rank], parent, heights, np.empty(0, np.int32))
    row_start = _starts(heights)
    rows = np.empty(row_start[-1], np.int32)
    _panel_rows(*structure, order, owner[rank], parent, row_start[:-1].copy(), rows)

    links, relative = _links(row_start, rows, owner)
    link_start = np.searchsorted(links[:, 0], np.arange(len(first)))
    offset = _starts(heights * np.diff(first))
    layout = Layout(first, offset, row_start, rows, link_start, links, relative)
    plan = schedule(parent, np.diff(first), heights, links)
    return Analysis(
        order, rank, owner, parent, layout, plan, _positions(pattern, rank, owner, layout)
    )


def _starts(sizes: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(sizes)])


@compiled
def _panel_rows(
    indptr: Ints, indices: Ints, order: Ints, home: Ints, parent: Ints, cursor: Ints, rows: Ints
) -> None:
    """Add each row to the panels on the paths from its neighbours' supernodes to its own."""
    seen = np.full(len(parent), -1)
    for i in range(len(order)):
        vertex = order[i]
        for entry in range(indptr[vertex] - 1, indptr[vertex + 1]):
            s = home[vertex if entry < indptr[vertex] else indices[entry]]
            while 0 <= s <= home[vertex] and seen[s] != i:
                seen[s] = i
                if len(rows):
                    rows[cursor[s]] = i
                cursor[s] += 1
                s = parent[s]


def _links(row_start: Ints, rows: Ints, owner: Ints) -> tuple[Ints, Ints]:
    source = np.repeat(np.arange(len(row_start) - 1), np.diff(row_start))
    target = owner[rows]
    runs = np.flatnonzero(np.diff(source, prepend=-1) | np.diff(target, prepend=-1))
    counts = np.diff(runs, append=len(rows))
    below = source[runs] != target[runs]
    runs, counts = runs[below], counts[below]
    source, target = source[runs], target[runs]
    starts = _starts(row_start[source + 1] - runs)
    links = np.column_stack([source, target, runs - row_start[source], counts, starts[:-1]])
    relative = np.empty(starts[-1], np.uint32)
    _relative_rows(row_start, rows, links, relative)
    return links, relative


@compiled
def _relative_rows(row_start: Ints, rows: Ints, links: Ints, relative: Ints) -> None:
    for link in range(len(links)):
        source, target, start, _, at = links[link]
        place = row_start[target]
        for i in range(row_start[source] + start, row_start[source + 1]):
            while rows[place] != rows[i]:
                place += 1
            relative[at] = place - row_start[target]
            at += 1


def _positions(pattern: csr_array, rank: Ints, owner: Ints, layout: Layout) -> Ints:
    row, column = np.repeat(rank, np.diff(pattern.indptr)), rank[pattern.indices]
    thread_map(
        lambda span: _find(row[span], column[span], owner, layout),
        spans(len(row), _ENTRIES_PER_TASK),
    )
    return row


@compiled
def _find(row: Ints, column: Ints, owner: Ints, layout: Layout) -> None:
    """Overwrite `row` with the places of the entries, found by bisection."""
    rows = layout.rows
    for entry in range(len(row)):
        i, j = max(row[entry], column[entry]), min(row[entry], column[entry])
        s = owner[j]
        offset, height, _ = panel(layout, s)
        low, size = layout.row_start[s], height
        while size > 1:
            low += (size // 2) * (rows[low + size // 2] <= i)
            size -= size // 2
        place = offset + (j - layout.first[s]) * height + low - layout.row_start[s]
        row[entry] = place if rows[low] == i else -1
