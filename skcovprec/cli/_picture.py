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
