"""What `krige` and `fill` return."""

import os
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

from skcovprec._runtime._extras import optional
from skcovprec.estimators.report._summary import Report
from skcovprec.io._models import write_model
from skcovprec.io._paths import PathLike
from skcovprec.mapping._capabilities import require_served
from skcovprec.mapping._files import check_files
from skcovprec.mapping._job import Job
from skcovprec.mapping._picture import PLAIN_TEXT, draw, figure_for
from skcovprec.mapping._report import write_report
from skcovprec.mapping._sheet import Sheet


class Map:
    """The result of `krige` or `fill`, which alone make one.

    Attributes
    ----------
    data : xarray.Dataset or DataFrame
        A dataset for a grid, with its coordinate reference system, and else a table with a row for
        each place. The variables are those of the command's output, such as `mean` and `std`. A
        table keeps the index of `at`, and its geometry if that is a `GeoDataFrame`. Zones have a
        row each.
    estimator : fitted estimator or None
        Of several layers it is the first one's, and by chunk that of one window. A stack that is
        filled `across` its layers has none, and neither has a raster without gaps.
    validation : DataFrame or None
        The scores, with a row for each way of holding values out. They are computed on first use.

    Examples
    --------
    >>> import numpy as np
    >>> from skcovprec import fill
    >>> image = np.add.outer(np.sin(np.arange(12) / 3), np.cos(np.arange(15) / 4))
    >>> image[4:7, 5:8] = np.nan
    >>> list(fill(image, kernel="matern32").validation.index)
    ['one at a time', 'as far as the targets']
    """

    def __init__(
        self,
        job: Job,
        name: str,
        data: Callable[[], Any],
        write: Callable[[str], None],
        maps: Callable[[], list[Sheet]],
    ) -> None:
        self._job, self._title, self._make_data = job, name, data
        self._write_to, self._displays = write, maps

    def __repr__(self) -> str:
        return f"<Map of {self._title!r}: {', '.join(x.name for x in self._job.outputs.members)}>"

    @cached_property
    def data(self) -> Any:
        return self._make_data()

    @property
    def estimator(self) -> Any:
        return self._job.first.estimator if self._job.first else None

    @property
    def validation(self) -> Any:
        if not (self._job.first and (results := self._job.first.held_out)):
            return None
        table = optional("pandas").DataFrame([x.scores for x in results], [x.name for x in results])
        return table.rename_axis("held out")

    def summary(self) -> str:
        """The model and its cross-validation, as the command prints them with `--verbose`."""
        fit = self._job.first
        return Report(
            f"{fit.description}\n\n{fit.scores()}".strip() if fit else "No gap was filled."
        )

    def _require(self, **changes: Any) -> None:
        options = self._job.options.changed(
            **{"output": None, "plot": None, "report": None, "save_model": None} | changes
        )
        for path, why in self._job.paths.items():
            require_served(options, path, why)
        check_files(options.changed(plot=None), self._job.inputs)

    def plot(self) -> Any:
        """Draw each layer, the variogram and the calibration, and return the figure.

        The mean is pale where the data say little.
        """
        self._require(plot=True)
        with optional("matplotlib").rc_context(PLAIN_TEXT):
            figure = optional("matplotlib.pyplot").figure(layout="constrained")
            draw(figure, self._job, self._displays(), self._title)
        return figure

    def report(self, path: PathLike) -> None:
        """Write one page with the maps, any zones, the model, its validation and the cautions.

        Parameters
        ----------
        path : path-like
            Ends in .html. The page holds its pictures, and needs no network.
        """
        self._require(report=os.fspath(path))
        write_report(self._job, self._displays(), self._title, os.fspath(path))

    def save(self, path: PathLike) -> None:
        """Write the map as the command does, whole or not at all, and never over an input.

        Parameters
        ----------
        path : path-like
            Ends in .csv, .tif, .nc or .gpkg, which sets the format.
        """
        self._require(output=os.fspath(path))
        self._write_to(os.fspath(path))


def finish(
    job: Job,
    name: str,
    data: Callable[[], Any],
    write: Callable[[str], None],
    maps: Callable[[], list[Sheet]],
) -> Map:
    """Write the output, the model, and last the pictures, whose failure costs least."""
    options, fit, maps = job.options, job.first, cache(maps)

    def picture(path: str) -> None:
        with figure_for(path) as figure:
            draw(figure, job, maps(), name)

    def model(path: str) -> None:
        if fit is None:
            raise ValueError(f"There are no gaps, so no model was fitted to save as {path}.")
        censored = fit.rows.censored is not None and not options.family
        write_model(fit.estimator, path, options.log or job.saves_log, options.exposure, censored)

    def report(path: str) -> None:
        write_report(job, maps(), name, path)

    job.show("")
    paths = options.output, options.save_model, options.plot, options.report
    for path, make in zip(paths, (write, model, picture, report), strict=True):
        if path is not None:
            verb = "Replaced" if os.path.exists(path) else "Wrote"
            make(path)
            job.show(f"{verb} {path}")
    return Map(job, name, data, write, maps)
