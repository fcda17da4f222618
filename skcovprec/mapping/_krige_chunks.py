"""Kriging a table that is never held whole.

A random sample of its rows, with the extremes of all, stands in for it wherever the request is
checked and the places are settled. The rows themselves stay on the workers.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._memory import memory_available
from skcovprec._runtime._progress import progress
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.distributed._cloud import Census, Cloud, as_rows
from skcovprec.distributed._cloud_fit import fit_cloud
from skcovprec.distributed._cloud_kriging import SIDE, TILES_PER_CHUNK, krige_cloud
from skcovprec.distributed._cluster import connect
from skcovprec.io._feature_table import FeatureTable
from skcovprec.io._features import Features
from skcovprec.io._frames import Frame
from skcovprec.io._in_memory import InMemory
from skcovprec.io._paths import readable
from skcovprec.io._sampling import Surface
from skcovprec.io._table import Table
from skcovprec.io._table_parts import Parts, open_parts
from skcovprec.io._tables import open_table
from skcovprec.mapping._capabilities import require_served
from skcovprec.mapping._covariates import RasterCovariate
from skcovprec.mapping._data import Data, columns_wanted, dialect_of, read_data
from skcovprec.mapping._estimator import make_estimator
from skcovprec.mapping._job import Job
from skcovprec.mapping._rows import Rows

_BYTES_PER_ROW = 3000  # Of reading a table and fitting it in memory.
_FEWEST_BYTES = 2**20  # A smaller file fits in any memory, however it is packed.


def _head(job: Job, parts: Parts, why: str) -> Data:
    """The first rows, or an error if they or the options are not for chunks."""
    options = job.options
    require_served(options, "clouds", why)
    with warnings.catch_warnings(action="ignore"):  # The whole table has the say.
        data = read_data(options, dialect_of(options), job.model, parts.head)
    for refused, what in (
        (options.values, f"several columns in {option('value')}"),
        (options.gaps, option("gaps", True)),
        (data.dated != [False, False], "dates, and any but two coordinates"),
        (data.classes or options.classes, "covariates of classes"),
        (data.sides.any() or set(options.nondetects) - {"none"}, "limits of detection"),
    ):
        if refused:
            raise ValueError(f"{why}, which rules out {what}.")
    return data


def _in_parts(job: Job) -> tuple[Parts, Data, str] | None:
    """The table, its first rows, and why it goes by chunk. None if it does not."""
    options, parts = job.options, None
    source, dialect, wanted = options.input, dialect_of(options), columns_wanted(options)
    path = None if isinstance(source, InMemory) else readable(source)
    if options.scheduler or options.chunk:
        flag = option("scheduler" if options.scheduler else "chunk")
        why = f"{source} comes with {flag}, so it is kriged by chunk"
        parts = open_parts(path, dialect, wanted) if path else None
        parts = parts or Parts.whole(open_table(source, dialect, wanted, not options.coords))
        return parts, _head(job, parts, why), why
    if path is None or path.stat().st_size < _FEWEST_BYTES:
        return None
    try:
        parts = open_parts(path, dialect, wanted)
        if not parts or (needed := _BYTES_PER_ROW * parts.n_rows) < memory_available():
            return None
        why = f"{source} would need about {needed / 1e9:,.1f} GB at once, so it is kriged by chunk"
        return parts, _head(job, parts, why), why
    except ValueError:  # It may yet fit, as a series does. If not, the fit says what it needs.
        return None


def _stand_in(
    job: Job, head: Table, n_attributes: int, columns: Sequence[int], census: Census
) -> Table:
    """A table with the columns of `head`, of which only those that are read have values."""
    sample = np.unique(np.vstack([census.sample(), census.extremes]), axis=0)
    known, blank = dict(zip(columns, sample.T, strict=True)), np.full(len(sample), np.nan)
    named = [(name, known.get(j, blank)) for j, name in enumerate(head.names[:n_attributes])]
    axes = [known.get(j, blank) for j in range(n_attributes, len(head.names))]
    geometry = optional("shapely").points(*axes) if axes else None
    table = FeatureTable(head.path, dialect_of(job.options), Features(named, geometry, head.frame))
    table.row_kind = "sampled row"
    return table


@dataclass(frozen=True, eq=False)
class _Preparation:
    """From the columns of the file, which are `names`, to the `wanted` ones of the model."""

    names: list[str]
    axes: list[str]
    frame: Frame
    surfaces: dict[str, Surface]
    wanted: list[str]
    lonlat: bool
    log: bool

    def __call__(self, table: Floats) -> Floats:
        columns = dict(zip(self.names, table.T, strict=False))
        points = np.column_stack([columns[name] for name in self.axes])
        columns |= {name: x.at(points, self.frame) for name, x in self.surfaces.items()}
        points = self.frame.convert(points, self.frame.degrees) if self.lonlat else points
        columns |= dict(zip(self.axes, points.T, strict=True))
        values = np.log(table[:, -1]) if self.log else table[:, -1]
        return np.column_stack([*(columns[name] for name in self.wanted), values])


def _tested(test: Callable[[Floats], Bools], axes: list[int], table: Floats) -> Any:
    return np.packbits(test(table[:, axes]))


class Stream:
    """The rows on the workers, whose columns are `names` and then the value. `table` stands in."""

    def __init__(self, job: Job, parts: Parts, head: Data) -> None:
        self._job, table, dask = job, parts.head, optional("dask")
        self._names = [table.names[j] for j in head.columns[:-1]]
        readers = parts.readers(head.columns, "none" not in job.options.nondetects)
        self._census = census = Census.of([dask.delayed(x)() for x in readers])
        self.n_rows, n_attributes = (
            census.n_points,
            min([len(table.names), *table.geometry_columns()]),
        )
        if census.n_skipped:
            warnings.warn(
                f"Skipped {census.n_skipped:,} of {census.n_skipped + self.n_rows:,} rows of "
                f"{table.path}, which lack one of {', '.join([*self._names, head.name])}.",
                stacklevel=2,
            )
        self.table = _stand_in(job, table, n_attributes, head.columns, census)

    def in_any_part(self, names: list[str], test: Callable[[Floats], Bools], size: int) -> Bools:
        """Where any part passes the `test`, which gives `size` bools for the columns `names`."""
        dask, axes = optional("dask"), list(map(self._names.index, names))
        shared = dask.delayed(test, traverse=False)
        found = dask.compute(*(dask.delayed(_tested)(shared, axes, x) for x in self._census.parts))
        return np.unpackbits(np.bitwise_or.reduce(found), count=size).astype(bool)

    def _cloud(self, prepare: _Preparation, size: float) -> Cloud:
        census = Census.of(list(map(optional("dask").delayed(prepare), self._census.parts)))
        del self._census  # The workers need keep the rows only once.
        if census.n_skipped:
            warnings.warn(
                f"Skipped {census.n_skipped:,} of all the {self.n_rows:,} rows, where a covariate "
                "has no value.",
                stacklevel=2,
            )
        return Cloud.of(census, "lonlat" if prepare.lonlat else "euclidean", size)

    def krige(
        self, data: Data, rows: Rows, X_target: Any, rasters: list[RasterCovariate]
    ) -> Floats:
        """As `Job.krige`. `data` and `rows` are those of the stand-in."""
        job, options, labels = self._job, self._job.options, list(rows.X)
        if data.classes:
            raise ValueError(f"{job.paths['clouds']}, which rules out covariates of classes.")
        if rows.censored is not None:  # Written as negative numbers, beyond the first rows.
            raise ValueError(f"{job.paths['clouds']}, which rules out limits of detection.")
        surfaces, side = {x.name: x.surface for x in rasters}, min(options.chunk or SIDE, SIDE)
        prepare = _Preparation(
            self._names, data.names, data.frame, surfaces, labels, options.lonlat, options.log
        )
        estimator = make_estimator(options, job.model, rows.logged() if options.log else rows)
        targets = as_rows(np.column_stack([X_target, np.full(len(X_target), np.nan)]))
        with job.fitting():
            model = fit_cloud(self._cloud(prepare, side**2 / TILES_PER_CHUNK), estimator, targets)
        frame = optional("pandas").DataFrame
        sample = Rows(frame(model.rows.X, columns=labels), model.rows.values)
        near = frame(model.targets.X, columns=labels)
        with warnings.catch_warnings(action="ignore"):  # It need not hold of all the rows.
            found = job.fitted(sample.fit(model.estimator, near), sample, near, data.name)
        job.record(replace(found, name=f"{found.name} in a sample", describe=model.summary))
        with progress("kriging", job.bars):
            return krige_cloud(model, targets, job.outputs.statistics, side)


@contextmanager
def streamed(job: Job) -> Iterator[Stream | None]:
    """The table on a cluster, or None if it is to be read into memory."""
    if not (found := _in_parts(job)):
        yield None
        return
    options, (parts, head, why) = job.options, found
    job.take("clouds", why)
    on_cluster = options.output or options.scheduler
    with connect(options.scheduler, options.jobs) if on_cluster else nullcontext() as client:
        job.say(why + (f", on {len(client.nthreads())} worker(s)." if client else "."))
        yield Stream(job, parts, head)
