"""What the reader of each raster format returns, and the errors that all of them raise."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from skcovprec._runtime._extras import optional
from skcovprec.io._layout import matching

if TYPE_CHECKING:
    from xarray import DataArray


@dataclass(frozen=True, eq=False)
class Opened:
    """`raster` is read and decoded where it is indexed. `names` are all the file's variables.

    `classes` says what marks the values as codes of classes, if anything does.
    """

    raster: DataArray
    names: list[str]
    classes: str
    close: Callable[[], None] = lambda: None


def pick(names: list[str], wanted: str, path: Path, kind: str) -> int:
    """The position of a band or a variable, by its number from one or by its name."""
    if wanted.isdecimal() and 0 < int(wanted) <= len(names):
        return int(wanted) - 1
    found = matching(names, wanted) or matching([n.rpartition("/")[2] for n in names], wanted)
    if len(found) == 1:
        return found[0]
    raise ValueError(f"{path} has no single {kind} {wanted!r}. It has {', '.join(names)}.")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report the failures of GDAL and netCDF as those of the file."""
    try:
        yield
    except (OSError, RuntimeError, optional("rasterio.errors").RasterioError) as error:
        if "damaged or cut short" in str(error):
            raise
        raise OSError(f"{path} is damaged or cut short: {error.__cause__ or error}") from None
