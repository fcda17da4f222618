"""The figure of `--plot`."""

from pathlib import Path
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec.plot import CalibrationDisplay, MapDisplay, VariogramDisplay
from skcovprec.plot._calibration import coverage_curve


def check_picture_name(path: str) -> None:
    optional("matplotlib")
    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg"):
        raise ValueError(f"--plot {path} must end in .png, .pdf, .svg or .jpg.")


def _field_name(name: str, warp: str | float | None) -> str:
    names = {None: name, "log": f"log({name})", "normal-score": f"the normal scores of {name}"}
    return names[warp] if isinstance(warp, str | None) else f"{name} to the power {warp:g}"


def draw(path: Path, maps: MapDisplay, fit: Any, name: str, log: bool) -> None:
    """The maps above, and below them what `fit` says of the model, if there was a fit."""
    with optional("matplotlib").rc_context({"text.parse_math": False}):  # A name may hold a $.
        size = (11, 8.5 if fit else 5)
        figure = optional("matplotlib.figure").Figure(figsize=size, layout="constrained")
        rows = figure.subfigures(2, height_ratios=[3, 2]) if fit else [figure]
        maps.plot(rows[0].subplots(1, 2), name=name)
        if fit:
            left, right = rows[1].subplots(1, 2)
            coords = fit.estimator.coords
            directions = (0, 45, 90, 135) if len(coords) == 2 and len(fit.y) >= 1000 else None
            if fit.X.iloc[:, coords[:2]].nunique().max() > 1:
                sound = np.delete(np.arange(len(fit.y)), fit.estimator.outliers_)
                VariogramDisplay.from_estimator(
                    fit.estimator, fit.X.iloc[sound], fit.y[sound], directions=directions, ax=left
                )
            left.set_title(
                f"Variogram of {_field_name(name, 'log' if log else fit.estimator.warp_)}"
            )
            for held in fit.held_out:
                CalibrationDisplay(*coverage_curve(held.ranks)).plot(
                    right, name=f"held out {held.name}"
                )
            right.set(title="Calibration of the error bars", visible=bool(fit.held_out))
        figure.savefig(path, dpi=100)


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


def draw_latent(
    path: Path, maps: MapDisplay, fit: Any, name: str, classes: dict[float, str]
) -> None:
    """The maps, and beside them the calibration. A hidden field has no variogram to show."""
    held_out = [held for held in fit.held_out if held.ranks is not None] if fit else []
    with optional("matplotlib").rc_context({"text.parse_math": False}):
        size = (15 if held_out else 11, 5)
        figure = optional("matplotlib.figure").Figure(figsize=size, layout="constrained")
        axes = figure.subplots(1, 2 + bool(held_out))
        maps.plot(axes[:2], name=name)
        if classes:
            _label_classes(maps, classes)
        for held in held_out:
            CalibrationDisplay(*coverage_curve(held.ranks)).plot(
                axes[2], name=f"held out {held.name}"
            )
            axes[2].set_title("Calibration of the intervals")
        figure.savefig(path, dpi=100)
