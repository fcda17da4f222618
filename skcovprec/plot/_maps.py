"""A prediction and its error, side by side."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._access import fitted_model, variable_number
from skcovprec.estimators.base._predicting import PredictingEstimator
from skcovprec.geometry._grid import detect_grid
from skcovprec.plot._axes import axes_for
from skcovprec.plot._colours import add_colour_bar
from skcovprec.rasters._plane import Plane, even_step, is_geographic, map_dims

MOST_MARKS = 2000


def _names(X: Any) -> list[str]:
    return [*map(str, getattr(X, "columns", ["x", "y"])), ""][:2]


def _image(ax: Any, x: Floats, y: Floats, values: Floats, style: dict[str, Any]) -> Any:
    dx, dy = even_step(x), even_step(y)
    if not (dx and dy):
        return ax.pcolormesh(x, y, values, shading="nearest", rasterized=True, **style)
    extent = (x[0] - dx / 2, x[-1] + dx / 2, y[0] - dy / 2, y[-1] + dy / 2)
    image = ax.imshow(values, extent=extent, origin="lower", **{"interpolation": "nearest"} | style)
    ax.set(xlim=sorted(extent[:2]), ylim=sorted(extent[2:]))
    return image


def _points(ax: Any, points: Floats, values: Floats, style: dict[str, Any]) -> Any:
    """As an image if they are on a grid. Of places above each other, the last is shown."""
    grid = detect_grid(points)
    if grid is None or min(grid.shape) < 2:
        size = np.clip(20_000 / len(points), 1, 36)
        return ax.scatter(*points.T, c=values, **{"s": size, "rasterized": True} | style)
    image = np.full(grid.shape, np.nan)
    image[*grid.indices(points).T] = values
    x, y = (grid.origin[k] + grid.spacing[k] * np.arange(grid.shape[k]) for k in range(2))
    return _image(ax, x, y, image.T, style)


class MapDisplay:
    """Maps of a mean and of its standard deviation.

    Parameters
    ----------
    mean, std : array-like
        Two rasters, as `fill_gaps` returns them, or a value for each row of `X`.
    X : array-like of shape (m, n_coordinates), default=None
        The places. The first two coordinates are drawn; with only one, a curve and its 95% band.
    sites : array-like of shape (n, n_coordinates), default=None
        The data's places, which are marked on the map of errors if they are at most 2,000.
    veil : array-like of bool, of the form of `mean`, default=None
        Where the data say little. The mean is drawn pale there.

    Attributes
    ----------
    images_ : list
        Matplotlib's artists for the mean and the error, once drawn.
    ax_ : ndarray of two axes
    figure_

    Examples
    --------
    >>> mean = np.add.outer(np.arange(4.0), np.arange(6.0))
    >>> [ax.get_title() for ax in MapDisplay.from_predictions(mean, 0.1 * mean).ax_]
    ['Mean', 'Standard deviation']
    """

    def __init__(
        self, mean: Any, std: Any, X: Any = None, *, sites: Any = None, veil: Any = None
    ) -> None:
        self.mean, self.std, self.X, self.sites, self.veil = mean, std, X, sites, veil

    def _raster(self, ax: Any, raster: Any, style: dict[str, Any]) -> Any:
        if not hasattr(raster, "dims"):
            ax.set(xlabel="column", ylabel="row")
            return ax.imshow(np.ma.squeeze(raster), **{"interpolation": "nearest"} | style)
        dims = map_dims(raster)
        y, x = Plane.of(raster).axes
        values = raster.transpose(..., *dims).to_numpy().reshape(len(y), len(x))
        image = _image(ax, x, y, values, style)
        aspect = 1 / np.cos(np.radians(y.mean())) if is_geographic(raster) else 1.0
        ax.set(xlabel=dims[1], ylabel=dims[0], aspect=aspect)
        return image

    def _curves(self, x: Floats, name: str | None) -> None:
        order = np.argsort(x)
        x, mean, std = (np.asarray(a, dtype=float)[order] for a in (x, self.mean, self.std))
        self.ax_[0].fill_between(x, mean - 1.96 * std, mean + 1.96 * std, alpha=0.3)
        self.images_ = [*self.ax_[0].plot(x, mean), *self.ax_[1].plot(x, std)]
        for ax in self.ax_:
            ax.set(xlabel=_names(self.X)[0], ylabel=name)

    def _artist(self, ax: Any, values: Any, style: dict[str, Any]) -> Any:
        if self.X is None:
            return self._raster(ax, values, style)
        image = _points(ax, np.asarray(self.X, float)[:, :2], np.asarray(values), style)
        ax.set(xlabel=_names(self.X)[0], ylabel=_names(self.X)[1], aspect="equal")
        return image

    def _panel(self, ax: Any, values: Any, style: dict[str, Any], label: str | None) -> Any:
        image = self._artist(ax, values, style)
        width, height = (abs(b - a) for a, b in (ax.get_xlim(), ax.get_ylim()))
        if not 0.1 < height / width < 10:  # Most likely the axes have different units.
            ax.set_aspect("auto")
        ax.locator_params(nbins=4)
        add_colour_bar(image, ax, label)
        return image

    def _draw_veil(self) -> None:
        if self.veil is None or not np.any(self.veil):
            return
        white = optional("matplotlib.colors").ListedColormap(["none", (1, 1, 1, 0.65)])
        ax, aspect = self.ax_[0], self.ax_[0].get_aspect()
        veil = 1.0 * (self.veil if self.X is None else np.asarray(self.veil))
        self._artist(ax, veil, {"cmap": white, "vmin": 0, "vmax": 1})
        ax.set(aspect=aspect, title=f"{ax.get_title()}, pale where the data say little")

    def _mark_sites(self) -> None:
        if self.sites is not None and len(self.sites) <= MOST_MARKS:
            x, y = np.asarray(self.sites, dtype=float)[:, :2].T
            self.ax_[1].plot(x, y, ".", color="tab:cyan", markersize=3, scalex=False, scaley=False)

    def _check(self) -> None:
        shape = np.shape(self.mean)
        one_map = len(shape) >= 2 and sum(size > 1 for size in shape) <= 2
        if shape != np.shape(self.std) or not (
            one_map if self.X is None else shape == (len(self.X),)
        ):
            raise ValueError(
                f"mean and std must be one layer of a raster each, or a value for each row of X; "
                f"got shapes {shape} and {np.shape(self.std)}."
            )

    def plot(self, ax: Any = None, *, name: str | None = None, **mean_kwargs: Any) -> Self:
        """Draw on the two axes `ax`, or on a new figure.

        `name` labels the colour bars. Other keywords, such as `cmap`, style the mean.
        """
        self._check()
        self.ax_ = axes_for(ax, (2,), figsize=(10, 4.5))
        self.figure_, self.images_ = self.ax_[0].figure, []
        for ax, title in zip(self.ax_, ["Mean", "Standard deviation"], strict=True):
            ax.set_title(title)
        points = None if self.X is None else np.asarray(self.X, float).reshape(len(self.X), -1)
        if points is not None and points.shape[1] == 1:
            self._curves(points[:, 0], name)
            return self
        styles = {"cmap": "viridis"} | mean_kwargs, {"cmap": "magma_r", "vmin": 0}
        for ax, values, style in zip(self.ax_, (self.mean, self.std), styles, strict=True):
            self.images_.append(self._panel(ax, values, style, name))
        self._draw_veil()
        self._mark_sites()
        return self

    @classmethod
    def from_predictions(
        cls, mean: Any, std: Any, X: Any = None, *, sites: Any = None, **plot_kwargs: Any
    ) -> Self:
        """Draw two rasters, or predictions at the places `X`."""
        return cls(mean, std, X, sites=sites).plot(**plot_kwargs)

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: ArrayLike, *, variable: str | int | None = None, **plot_kwargs: Any
    ) -> Self:
        """Predict with a fitted estimator at the places `X`, and draw the result.

        Of a `Cokriging`, `variable` is the name or the number of the one to draw.
        """
        j = variable_number(estimator, variable)
        mean, std = estimator.predict(X, return_std=True)
        if j is not None:
            mean, std = mean[:, j], std[:, j]
        if isinstance(
            chosen := getattr(estimator, "best_estimator_", estimator), PredictingEstimator
        ):
            table = X.iloc if hasattr(X, "iloc") else np.asarray(X)
            X = table[:, fitted_model(chosen).columns.coordinates]
        return cls(mean, std, X).plot(**plot_kwargs)
