"""A colour scale that suits the values."""

from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional

# Values are skewed if half of them would share this much of the low end of a linear scale.
_CROWDED = 0.2
_MOST_RATIO = 1e5  # Beyond it the least values are as good as zero, and would take all the colours.


def colour_scale(values: Any) -> tuple[Any, str]:
    """Matplotlib's norm, and what to add to the label of the colour bar."""
    colors, values = optional("matplotlib.colors"), np.asarray(values, float)
    if not len(values := values[np.isfinite(values)]):
        return colors.Normalize(), ""
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    if low < 0 or middle - low >= _CROWDED * (high - low) or high <= 4 * low:
        return colors.Normalize(low, high), ""
    if high < _MOST_RATIO * low:
        return colors.LogNorm(low, high), " (logarithmic scale)"
    return colors.PowerNorm(0.5, 0, high), " (square-root scale)"


def add_colour_bar(image: Any, ax: Any, label: str | None) -> None:
    """A logarithmic one gets plain numbers."""
    bar, ticker = (
        ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8),
        optional("matplotlib.ticker"),
    )
    if isinstance(image.norm, optional("matplotlib.colors").LogNorm) and image.norm.scaled():
        steps = (1, 2, 5) if image.norm.vmax < 1000 * image.norm.vmin else (1,)
        bar.set_ticks(ticker.LogLocator(subs=steps))
        bar.formatter = ticker.StrMethodFormatter("{x:,g}")
        bar.minorticks_off()
