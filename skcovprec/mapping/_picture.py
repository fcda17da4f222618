"""The figure of a map."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Bools, Floats
from skcovprec.estimators.base._access import fitted_models, running, split_rows
from skcovprec.inference.prediction._predictive import Targets
from skcovprec.io._paths import atomic
from skcovprec.kernels._translate import translate
from skcovprec.mapping._job import Fitted, Job
from skcovprec.mapping._outputs import ClassOutputs
from skcovprec.mapping._sheet import Sheet
from skcovprec.plot import (
    CalibrationDisplay,
    CrossVariogramDisplay,
    GradeTonnageDisplay,
    VariogramDisplay,
)
from skcovprec.plot._calibration import coverage_curve

_UNEXPLAINED = 0.75  # The data say little where kriging leaves this share of the field's variance.
_MOST_CURVES = 6
_MOST_JUDGED = 20_000  # Any further places are veiled as the nearest of these is.
PLAIN_TEXT = {"text.parse_math": False}  # A name may hold a $.


@contextmanager
def figure_for(path: str) -> Iterator[Any]:
    """A new figure, which is saved there when the block ends."""
    with atomic(path) as scratch, optional("matplotlib").rc_context(PLAIN_TEXT):
        figure = optional("matplotlib.figure").Figure(layout="constrained")
        yield figure
        figure.savefig(scratch, dpi=100)


def uninformed(fit: Fitted, variable: int = 0) -> Bools:
    """The targets at which the map is hardly better than the mean of the data."""
    model = fitted_models(fit.estimator)[variable]
    data, targets = model.data, model.targets(*split_rows(fit.estimator, fit.targets))
    some = np.random.default_rng(0).permutation(len(targets.points))[:_MOST_JUDGED]
    with running(fit.estimator):
        std = model.field.at(Targets(targets.points[some], targets.basis[some]), False).moments()[1]
    covariance = translate(model.kernel, data.sites.axes).stationary
    # A sill may lie far above the variance of the data. A hidden field has only a sill.
    variances = [data.residual_variance, covariance.variance if covariance else 0.0]
    variance = min(filter(None, variances), default=np.inf) + np.var(data.basis @ data.offset)
    nearest = KDTree(targets.points[some]).query(targets.points)[1]
    return std[nearest, 0] ** 2 > _UNEXPLAINED * variance


def _field_name(name: str, warp: str | float | None) -> str:
    names = {None: name, "log": f"log({name})", "normal-score": f"the normal scores of {name}"}
    return names[warp] if isinstance(warp, str | None) else f"{name} to the power {warp:g}"


@dataclass(frozen=True, eq=False)
class Section:
    """A part of the picture, of this `size` in inches. `topic` is "maps", "zones" or "checks"."""

    topic: str
    about: str
    size: tuple[float, float]
    draw: Callable[[Any], None]


def _grid(figure: Any, count: int, n_columns: int) -> list[Any]:
    return [
        figure.add_subplot(math.ceil(count / n_columns), n_columns, k + 1) for k in range(count)
    ]


def _maps(job: Job, sheet: Sheet, name: str) -> Section:
    count, outputs = len(sheet.panels), job.outputs
    n_columns = 2 if count in (2, 4) else 3
    classes = list(outputs.classes.values()) if isinstance(outputs, ClassOutputs) else []
    support = "averages over zones" if job.zones else "averages over cells" * bool(job.block)
    per = f" per unit of {job.options.exposure}" * bool(job.options.exposure)
    title = ", ".join(filter(None, [name + per, support, sheet.level]))

    def draw(figure: Any) -> None:
        label = name + f" ({job.value_unit})" * bool(job.value_unit)
        sheet.draw(_grid(figure, count, n_columns), label, classes)
        figure.suptitle(title, fontweight="bold")

    height = 0.3 + (4.7 if n_columns == 2 else 4.0) * math.ceil(count / n_columns)
    return Section("maps", f"Maps of {title}", (11 if n_columns == 2 else 14, height), draw)


def _grades(job: Job, columns: dict[str, Floats], name: str) -> Section:
    """Of the zones with the most weight."""
    rows = np.sort(np.argsort(-columns["weight"], kind="stable")[:_MOST_CURVES])
    rows = rows[columns["weight"][rows] > 0]
    which = f" of the {len(rows)} largest zones" * (len(rows) < len(columns["weight"]))
    title = f"Grade and tonnage{which}, for {name}, with 90% intervals"

    def draw(figure: Any) -> None:
        for ax, row in zip(_grid(figure, len(rows), min(len(rows), 2)), rows, strict=True):
            GradeTonnageDisplay.from_zones(columns, row, ax=ax)
            ax.set_title(job.zones[0].label(row))
        figure.suptitle(title, fontweight="bold")

    return Section("zones", title, (11, 0.3 + 3.2 * math.ceil(len(rows) / 2)), draw)


def _distance(job: Job, fit: Fitted) -> str:
    plain = job.length_unit and (fit.rows.n_coords == 2 or job.options.lonlat)
    return f"distance ({job.length_unit})" if plain else "distance"


def _variogram(ax: Any, job: Job, fit: Fitted, name: str) -> None:
    rows, estimator = fit.rows, fit.estimator
    directions = (0, 45, 90, 135) if rows.n_coords == 2 and len(rows.y) >= 1000 else None
    model = fitted_models(estimator)[0]
    stationary = translate(model.kernel, model.data.sites.axes).stationary
    if stationary and rows.coordinates.iloc[:, :2].nunique().max() > 1:
        sound = rows.take(np.delete(np.arange(len(rows.y)), estimator.outliers_))
        VariogramDisplay.from_estimator(estimator, sound.X, sound.y, directions=directions, ax=ax)
    field = _field_name(name, "log" if job.options.log else estimator.warp_)
    ax.set(title=f"Variogram of {field}", xlabel=_distance(job, fit))
    ax.set_ylabel("semivariance" + f" of {field}" * (field != name))


def _cross_variograms(job: Job, fit: Fitted) -> Section:
    names, models = fit.estimator.variable_names_, fitted_models(fit.estimator)

    def draw(figure: Any) -> None:
        axes = figure.subplots(len(names), len(names))
        CrossVariogramDisplay.from_estimator(fit.estimator, ax=axes)
        for ax in axes[-1]:
            ax.set_xlabel(_distance(job, fit))
        fields = (
            _field_name(x, m.warp.setting if m.warp else None)
            for x, m in zip(names, models, strict=True)
        )
        figure.suptitle(f"Variograms of {', '.join(fields)}", fontweight="bold", wrap=True)

    return Section("checks", "Variograms and cross-variograms", (11, 0.5 + 2.4 * len(names)), draw)


def _checks(job: Job, fit: Fitted, name: str) -> list[Section]:
    if job.options.values:
        return [_cross_variograms(job, fit)] * bool(fit.rows.coordinates.nunique().max() > 1)
    held_out = {x.name: x.ranks for x in fit.held_out if x.ranks is not None}
    visible = not job.options.family  # A hidden field has no variogram to show.

    def draw(figure: Any) -> None:
        axes = _grid(figure, visible + bool(held_out), 2)
        if visible:
            _variogram(axes[0], job, fit, name)
        for way, ranks in held_out.items():
            CalibrationDisplay(*coverage_curve(ranks)).plot(axes[-1], name=f"held out {way}")
            axes[-1].set_title("Calibration of the error bars")

    about = "The variogram of the data and of the model, and the coverage of the intervals"
    return [Section("checks", about, (11, 3.8), draw)] * bool(visible or held_out)


def sections(job: Job, sheets: list[Sheet], name: str) -> list[Section]:
    """The maps of each variable, and what the first fit says of the model, if there was one."""
    names = job.options.values or [name]
    found = [_maps(job, sheet, own) for sheet, own in zip(sheets, names, strict=True)]
    if job.zones and len(job.outputs.statistics.thresholds) > 1:
        found += [_grades(job, *each) for each in zip(job.zones[1].values(), names, strict=True)]
    if job.first and job.first.estimator is not None:
        found += _checks(job, job.first, name)
    return found


def draw(figure: Any, job: Job, sheets: list[Sheet], name: str) -> None:
    """The sections, one under the other."""
    parts = sections(job, sheets, name)
    widths, heights = zip(*(part.size for part in parts), strict=True)
    figure.set_size_inches(max(widths), sum(heights))
    rows = figure.subfigures(len(parts), height_ratios=heights, squeeze=False)[:, 0]
    for part, own in zip(parts, rows, strict=True):
        part.draw(own)
