"""The covariates that are given as rasters."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from skcovprec._labels import is_no_class
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats
from skcovprec.io._dated_files import listed_rasters
from skcovprec.io._frames import Frame, extent
from skcovprec.io._layout import matching
from skcovprec.io._numbers import warn_of_codes
from skcovprec.io._raster_reader import RasterFile
from skcovprec.io._sampling import Surface
from skcovprec.io._suspects import warn_of_zeros
from skcovprec.io._tables import open_table
from skcovprec.mapping._data import dialect_of
from skcovprec.mapping._options import Covariate, Options


def class_labels(codes: Floats) -> Any:
    """The numbers of a raster as the names of classes, with None for a missing one."""
    distinct, number = np.unique(codes, return_inverse=True)
    labels = (f"{code:.10g}" for code in distinct)
    return np.array([None if is_no_class(x) else x for x in labels], object)[number]


@dataclass(frozen=True, eq=False)
class RasterCovariate:
    name: str
    path: str
    surface: Surface
    holds_classes: bool

    def at(self, points: Floats, frame: Frame, what: str) -> Floats:
        """NaN where it has no value. It is an error if it has none at all for `what`."""
        values, placement = self.surface.at(points, frame), self.surface.placement
        if np.isnan(values).all():
            hint = (
                f" Give theirs with {option('crs')}."
                if frame.crs is None and placement.frame.crs
                else ""
            )
            raise ValueError(
                f"The covariate {self.name!r} has no value at any of {what}. {self.path} spans "
                f"{extent(placement.outline())} ({placement.frame.name}), and they span "
                f"{extent(points)} ({frame.name}).{hint}"
            )
        if self.holds_classes:
            return np.where([x is None for x in class_labels(values)], np.nan, values)
        warn_of_codes(values, self.path)
        warn_of_zeros(values, self.path)
        return values


def _open(covariate: Covariate, options: Options, nodata: list[float]) -> RasterCovariate:
    assert covariate.path is not None
    name, path = covariate.name, covariate.path
    file = RasterFile(path, covariate.variable or 1, nodata)
    if covariate.variable is None and len(file.names) > 1:
        if len(matching(file.names, name)) != 1:
            raise ValueError(
                f"{path} has {', '.join(file.names)}. Say which is the covariate, as in "
                f"{name}={path}:{file.names[0]}."
            )
        file = RasterFile(path, name, nodata)
    classes = bool(matching(options.classes, name) or (file.classes and not options.continuous))
    labels = dict(options.select)
    file.select({dim: label for dim, label in labels.items() if matching(file.layer_dims, dim)})
    return RasterCovariate(name, str(path), Surface.of(file.lazy, str(path)), classes)


def _is_column(name: str, options: Options) -> bool:
    if "value" not in vars(options) or os.path.basename(name) != name:
        return False
    with suppress(ValueError):  # No sheet has it, or the next reading says what is wrong.
        wanted = [*(options.coords or []), name]
        table = open_table(options.input, dialect_of(options), wanted, not options.coords)
        return bool(matching(table.names, name))
    return False


def _in_folder(folder: str) -> Iterator[Covariate]:
    """Each is named after its file, and after its band or variable if there are several."""
    for path in listed_rasters(folder):
        if len(names := RasterFile(path, 1, []).names) == 1:
            yield Covariate(path.stem, str(path))
        else:
            yield from (Covariate(f"{path.stem}_{name}", str(path), name) for name in names)


def with_folders_listed(options: Options) -> list[Covariate]:
    """With the rasters of a folder in its place. A column of the same name comes first."""
    found: list[Covariate] = []
    for covariate in options.covariates:
        name = covariate.name
        is_folder = covariate.path is None and os.path.isdir(os.path.expanduser(name))
        found += _in_folder(name) if is_folder and not _is_column(name, options) else [covariate]
    return found


def raster_covariates(options: Options, nodata: list[float]) -> list[RasterCovariate]:
    names = [covariate.name for covariate in options.covariates]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"The covariate {twice[0]!r} is asked for twice. Name each once.")
    unknown = [name for name in options.classes if not matching(names, name)]
    if unknown and not options.model:
        raise ValueError(
            f"{option('classes', unknown[0])} is not among the {option('covariates')}. Add it "
            "there."
        )
    return [_open(covariate, options, nodata) for covariate in options.covariates if covariate.path]
