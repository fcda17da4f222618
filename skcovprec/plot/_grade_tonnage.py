"""How much of a zone is above each cut-off, and how rich that part is."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from skcovprec._runtime._sklearn import num_samples
from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._access import variable_number
from skcovprec.plot._axes import axes_for

_ENDS = "", "_low", "_high"


class GradeTonnageDisplay:
    """The weight above each threshold and the mean of that part, each with its 90% interval.

    Parameters
    ----------
    thresholds : ndarray of shape (n_thresholds,)
    weight, mean : ndarray of shape (3, n_thresholds)
        The estimate, and the low and the high end of its interval.

    Attributes
    ----------
    lines_ : list
        Matplotlib's artists for the weight and the mean, once drawn.
    ax_, mean_ax_, figure_
        The mean has its own axis, on the right.

    Examples
    --------
    >>> from skcovprec import DifferenceFilterGP
    >>> rng = np.random.default_rng(0)
    >>> X, cells = rng.random((100, 2)), (np.argwhere(np.ones((10, 10))) + 0.5) / 10
    >>> gp = DifferenceFilterGP().fit(X, 4 * X[:, 0] + rng.normal(0, 0.05, 100))
    >>> print(GradeTonnageDisplay.from_estimator(gp, cells, [0.8, 2]).weight[0].round(-1))
    [80. 50.]
    """

    def __init__(self, thresholds: Floats, weight: Floats, mean: Floats) -> None:
        self.thresholds, self.weight, self.mean = thresholds, weight, mean

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        self.ax_ = axes_for(ax)
        self.mean_ax_, self.figure_, self.lines_ = self.ax_.twinx(), self.ax_.figure, []
        for own, (value, low, high), name, colour in (
            (self.ax_, self.weight, "weight", "tab:blue"),
            (self.mean_ax_, self.mean, "mean", "tab:red"),
        ):
            self.lines_ += own.plot(self.thresholds, value, "o-", color=colour, markersize=4)
            own.fill_between(self.thresholds, low, high, color=colour, alpha=0.15, linewidth=0)
            own.set_ylabel(f"{name} above the cut-off", color=colour)
        self.ax_.set(xlabel="cut-off", ylim=(0, None))
        return self

    @classmethod
    def from_zones(cls, zones: Mapping[str, Any], row: int = 0, *, ax: Any = None) -> Self:
        """Draw one `row` of what `predict_zones` returns, or of the command's table of zones."""
        names = [x.removeprefix("above_") for x in map(str, zones) if x.startswith("above_")]
        if not names or np.ndim(zones[f"above_{names[0]}"]) != 1:
            raise ValueError(
                "zones must be the columns of one variable from predict_zones, with thresholds "
                "in `above`."
            )
        names.sort(key=float)
        weight, mean = (
            np.array(
                [[np.asarray(zones[f"{kind}_above_{x}{end}"])[row] for x in names] for end in _ENDS]
            )
            for kind in ("weight", "mean")
        )
        return cls(np.array(names, float), weight, mean).plot(ax)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        above: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        variable: str | int | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw for the one zone that the points `X` fill, with the arguments of `predict_zones`.

        Of a `Cokriging`, `variable` is the name or the number of the one to draw.
        """
        j = variable_number(estimator, variable)
        found = estimator.predict_zones(X, np.zeros(num_samples(X)), weights, above=above)
        own = {name: x if j is None or x.ndim == 1 else x[:, j] for name, x in found.items()}
        return cls.from_zones(own, ax=ax)
