"""The figure of a map."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Bools
from skcovprec.estimators.base._access import fitted_models, running, split_rows
from skcovprec.inference.prediction._predictive import Targets
from skcovprec.io._paths import atomic
from skcovprec.kernels._translate import translate
from skcovprec.mapping._job import Fitted, Job
from skcovprec.mapping._outputs import ClassOutputs
from skcovprec.plot import CalibrationDisplay, CrossVariogramDisplay, MapDisplay, VariogramDisplay
from skcovprec.plot._calibration import coverage_curve

_UNEXPLAINED = 0.75  # The data say little where kriging leaves this share of the field's variance.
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


def _label_classes(maps: MapDisplay, classes: dict[float, str]) -> None:
    """The map holds each class's place among `classes`."""
    image, count = maps.images_[0], len(classes)
    maps.ax_[0].set_title("Likeliest class")
    maps.ax_[1].set_title("Chance of another class")
    if getattr(image, "colorbar", None):
        palette = optional("matplotlib").colormaps["tab10" if count <= 10 else "turbo"]
        colours = palette(np.arange(count) if count <= 10 else np.linspace(0, 1, count))
        image.set(cmap=optional("matplotlib.colors").ListedColormap(colours))
        image.set_clim(-0.5, count - 0.5)
        image.colorbar.set_ticks(range(count), labels=list(classes.values()))
        maps.images_[1].colorbar.set_label("")


def _variogram(ax: Any, fit: Fitted, name: str, log: bool) -> None:
    rows, estimator = fit.rows, fit.estimator
    directions = (0, 45, 90, 135) if rows.n_coords == 2 and len(rows.y) >= 1000 else None
    if rows.coordinates.iloc[:, :2].nunique().max() > 1:
        sound = rows.take(np.delete(np.arange(len(rows.y)), estimator.outliers_))
        VariogramDisplay.from_estimator(estimator, sound.X, sound.y, directions=directions, ax=ax)
    ax.set_title(f"Variogram of {_field_name(name, 'log' if log else estimator.warp_)}")


def _several(figure: Any, maps: list[MapDisplay], fit: Fitted, names: list[str]) -> None:
    """On the left each variable's maps, and on the right the variograms."""
    p = len(names)
    figure.set_size_inches(9 + 2.8 * p, 3.2 * p)
    left, right = figure.subfigures(1, 2, width_ratios=[9, 2.8 * p])
    for own, axes, name in zip(maps, left.subplots(p, 2), names, strict=True):
        own.plot(axes, name=name)
    if fit.rows.coordinates.nunique().max() > 1:
        CrossVariogramDisplay.from_estimator(fit.estimator, ax=right.subplots(p, p))


def draw(figure: Any, job: Job, maps: list[MapDisplay], name: str) -> None:
    """The maps of each variable, and what the first fit says of the model, if there was one."""
    fit = job.first if job.first and job.first.estimator is not None else None
    if fit and job.options.values:
        return _several(figure, maps, fit, job.options.values)
    held_out = {x.name: x.ranks for x in fit.held_out if x.ranks is not None} if fit else {}
    if fit and not job.options.family:
        figure.set_size_inches(11, 8.5)
        above, below = figure.subfigures(2, height_ratios=[3, 2])
        axes, (left, calibration) = above.subplots(1, 2), below.subplots(1, 2)
        _variogram(left, fit, name, job.options.log)
        calibration.set_visible(bool(held_out))
    else:  # A hidden field has no variogram to show.
        figure.set_size_inches(15 if held_out else 11, 5)
        axes = figure.subplots(1, 2 + bool(held_out))
        calibration = axes[-1]
    maps[0].plot(axes[:2], name=name)
    if isinstance(job.outputs, ClassOutputs):
        _label_classes(maps[0], job.outputs.classes)
    for way, ranks in held_out.items():
        CalibrationDisplay(*coverage_curve(ranks)).plot(calibration, name=f"held out {way}")
        calibration.set_title("Calibration of the error bars")
