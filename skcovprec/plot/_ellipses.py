"""The local covariances of `LocalKriging`, as ellipses."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.estimators.base._access import fitted_model, split_rows
from skcovprec.geometry._sphere import EARTH_RADIUS
from skcovprec.geometry._stencils import Maximin
from skcovprec.inference.local._deformation import has_plane
from skcovprec.plot._axes import axes_for

_MOST_ELLIPSES = 120
_LABELS = {"nu": "smoothness ν", "variance": "variance", "nugget": "nugget"}


def _spread_out(places: Floats) -> Ints:
    """The rows of at most `_MOST_ELLIPSES` places, as far from each other as may be."""
    rows = Maximin(np.ascontiguousarray(places), np.eye(2)).order[:_MOST_ELLIPSES]
    return np.sort(rows)


class EllipseDisplay:
    """A map of ellipses, each the shape of the covariance at its centre.

    All are shrunk by one factor so that they fit side by side, and the title gives it.

    Parameters
    ----------
    places : array-like of shape (m, 2)
    parameters : dict of arrays
        What `LocalKriging.predict_parameters` returns there.
    lonlat : bool, default=False
        Whether the places are in degrees and the lengths in km.
    names : pair of str, default=("x", "y")
        The labels of the axes.

    Attributes
    ----------
    ellipses_ : matplotlib.collections.EllipseCollection
    scale_ : float
        Each half-axis is this many times its length scale.
    ax_, figure_

    Examples
    --------
    >>> parameters = {"length_scale": [[2.0, 1.0]] * 2, "angle": [0, 45], "nu": [0.5, 1.5]}
    >>> EllipseDisplay([[0, 0], [1, 0]], parameters).plot(color="nu").scale_
    0.25
    """

    def __init__(
        self,
        places: ArrayLike,
        parameters: dict[str, Any],
        *,
        lonlat: bool = False,
        names: Sequence[str] = ("x", "y"),
    ) -> None:
        self.places, self.parameters, self.lonlat, self.names = places, parameters, lonlat, names

    def _half_axes(self, places: Floats) -> Floats:
        """As the columns of a matrix for each place, in the units of the map."""
        turn = np.radians(self.parameters["angle"])
        rotation = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]).T
        halves = rotation * np.asarray(self.parameters["length_scale"])[:, None, :2]
        if self.lonlat:
            halves[:, 0] /= np.cos(np.radians(places[:, 1:])).clip(min=0.1)
            halves /= np.radians(EARTH_RADIUS)
        return halves

    def plot(self, ax: Any = None, *, color: str = "variance", **style: Any) -> Self:
        """Draw on `ax`, or on a new figure.

        `color` is "variance", "nu" or "nugget". Other keywords, such as `cmap`, style the ellipses.
        """
        if color not in _LABELS:
            raise ValueError(f"color must be one of {', '.join(_LABELS)}; got {color!r}.")
        places, values = np.asarray(self.places, float), np.asarray(self.parameters[color], float)
        directions, halves, _ = np.linalg.svd(self._half_axes(places))
        distinct = np.unique(places, axis=0)
        room = np.median(KDTree(distinct).query(distinct, [2])[0]) if len(distinct) > 1 else 1.0
        self.scale_ = float(f"{room / 2 / np.quantile(halves[:, 0], 0.9):.2g}")
        if color != "nu" and values.min() > 0 and values.max() > 10 * values.min():
            style = {"norm": "log"} | style
        self.ax_ = ax = axes_for(ax)
        self.ellipses_ = optional("matplotlib.collections").EllipseCollection(
            *(2 * self.scale_ * halves.T),
            np.degrees(np.arctan2(directions[:, 1, 0], directions[:, 0, 0])),
            units="xy",
            offsets=places,
            offset_transform=ax.transData,
            array=values,
            **{"edgecolor": "black", "linewidth": 0.5} | style,
        )
        ax.add_collection(self.ellipses_, autolim=False)
        ax.update_datalim([places.min(axis=0) - room / 2, places.max(axis=0) + room / 2])
        ax.autoscale_view()
        title = f"Local length scales × {self.scale_:g}"
        ax.set(xlabel=self.names[0], ylabel=self.names[1], aspect="equal", title=title)
        self.figure_ = ax.figure
        ax.figure.colorbar(self.ellipses_, ax=ax, label=_LABELS[color], shrink=0.8)
        return self

    @classmethod
    def from_estimator(cls, estimator: Any, X: ArrayLike, **plot_kwargs: Any) -> Self:
        """Draw a fitted `LocalKriging` at the places `X`, or at 120 of them that are spread out."""
        if not hasattr(estimator, "predict_parameters"):
            raise TypeError(f"Ellipses need a LocalKriging, not a {type(estimator).__name__}.")
        places, model = split_rows(estimator, X)[0][:, :2], fitted_model(estimator)
        if not has_plane(axes := model.data.sites.axes):
            raise ValueError("Ellipses need two coordinates in space.")
        rows = _spread_out(places)
        parameters = estimator.predict_parameters(
            X.iloc[rows] if hasattr(X, "iloc") else np.asarray(X)[rows]
        )
        names = (
            [str(X.columns[j]) for j in model.columns.coordinates]
            if hasattr(X, "columns")
            else ["x", "y"]
        )
        return cls(places[rows], parameters, lonlat=axes.sphere, names=names).plot(**plot_kwargs)
