"""All the layers of one variable, side by side."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skcovprec._runtime._extras import optional
from skcovprec._runtime._typing import Floats
from skcovprec.plot import MapDisplay
from skcovprec.plot._colours import colour_scale
from skcovprec.plot._maps import MOST_MARKS


@dataclass(frozen=True, eq=False)
class Panel:
    """`kind` is "value", "error" or "chance", and sets the colours."""

    title: str
    kind: str
    values: Any

    def mapped(self, change: Callable[[Any], Any]) -> "Panel":
        return replace(self, values=change(self.values))


def _outline(shape: Any) -> Any:
    """Matplotlib fills a hole unless it runs the other way round."""
    shapely, path = optional("shapely"), optional("matplotlib.path").Path
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    return path.make_compound_path(*(path(np.array(x.coords), closed=True) for x in rings))


class Sheet(MapDisplay):
    """The first two `panels` are the map and its error.

    `values` are those at the `sites`. With `shapes`, each row of `X` is drawn as its polygon.
    `level` names the level or the time. `aspect` is that of the units of `X`.
    """

    def __init__(
        self,
        panels: list[Panel],
        X: Any = None,
        *,
        sites: Floats | None = None,
        values: Floats | None = None,
        veil: Any = None,
        shapes: Any = None,
        suggested: Floats | None = None,
        barriers: Any = (),
        level: str = "",
        aspect: float = 1.0,
    ) -> None:
        super().__init__(panels[0].values, panels[1].values, X, sites=sites, veil=veil)
        self.panels, self.values, self.shapes = panels, values, shapes
        self.barriers = barriers
        self.suggested, self.level, self.aspect = suggested, level, aspect

    def _artist(self, ax: Any, values: Any, style: dict[str, Any]) -> Any:
        if self.shapes is None:
            return super()._artist(ax, values, style)
        collection = optional("matplotlib.collections").PathCollection
        order = np.argsort(-optional("shapely").area(self.shapes))  # Small ones lie on top.
        outlines = [_outline(shape) for shape in self.shapes[order]]
        drawn = collection(
            outlines, array=values[order], edgecolors="grey", linewidths=0.4, **style
        )
        ax.add_collection(drawn)
        ax.set(xlabel=self.X.columns[0], ylabel=self.X.columns[1], aspect="equal")
        ax.autoscale_view()
        return drawn

    def _styles(self, name: str, classes: list[str]) -> dict[str, tuple[dict[str, Any], str]]:
        """For each kind of panel, its colours and their label."""
        colors = optional("matplotlib.colors")
        chance = {"cmap": "Reds", "norm": colors.Normalize(0, 1)}, "chance"
        if classes:
            count = len(classes)
            palette = optional("matplotlib").colormaps["tab10" if count <= 10 else "turbo"]
            colours = palette(np.arange(count) if count <= 10 else np.linspace(0, 1, count))
            norm = colors.Normalize(-0.5, count - 0.5)
            return {
                "value": ({"cmap": colors.ListedColormap(colours), "norm": norm}, name),
                "chance": chance,
            }
        values = [np.ravel(panel.values) for panel in self.panels if panel.kind == "value"]
        norm, scale = colour_scale(np.hstack([*values, [] if self.values is None else self.values]))
        errors, own = colour_scale(self.std)
        errors.vmin = errors.vmin if own else 0
        return {
            "value": ({"cmap": "viridis", "norm": norm}, name + scale),
            "error": ({"cmap": "magma_r", "norm": errors}, name + own),
            "chance": chance,
        }

    def _draw_curves(self, x: Floats, name: str) -> None:
        self._curves(x, name)
        for ax, panel in zip(self.ax_[2:], self.panels[2:], strict=True):
            ax.plot(np.sort(x), panel.values[np.argsort(x)])
            ax.set(xlabel=self.X.columns[0], ylabel="chance" if panel.kind == "chance" else name)
        if self.sites is not None and self.values is not None and len(self.sites) <= MOST_MARKS:
            self.ax_[0].plot(self.sites[:, 0], self.values, "k.", markersize=3, scalex=False)
        for place in [] if self.suggested is None else self.suggested[:, 0]:
            self.ax_[1].axvline(place, color="tab:green", linewidth=0.8)

    def _draw_marks(self, style: dict[str, Any]) -> None:
        for ax in self.ax_[:2]:
            ax.set_autoscale_on(False)
            if self.barriers:
                lines = optional("matplotlib.collections").LineCollection
                ax.add_collection(lines(self.barriers, colors="black", linewidths=1.0))
        if self.sites is not None and self.values is not None and len(self.sites) <= MOST_MARKS:
            size = np.clip(2500 / max(len(self.sites), 1), 4, 24)
            rim = {"edgecolors": "black", "linewidths": 0.3}
            self.ax_[0].scatter(*self.sites[:, :2].T, size, self.values, **style, **rim)
        self._mark_sites()
        if self.suggested is not None and len(self.suggested):
            star = {"marker": "*", "edgecolors": "black", "linewidths": 0.5, "zorder": 3}
            self.ax_[1].scatter(*self.suggested[:, :2].T, 110, "lime", **star)
            self.ax_[1].set_title(f"{self.panels[1].title}, and suggested sites")

    def draw(self, axes: Any, name: str, classes: list[str]) -> None:
        """On an axis for each panel. `classes` name the values 0, 1, ... of a map of classes."""
        self.ax_ = axes
        for ax, panel in zip(axes, self.panels, strict=True):
            ax.set_title(panel.title)
        if self.X is not None and self.X.shape[1] == 1:
            return self._draw_curves(self.X.to_numpy()[:, 0], name)
        styles = self._styles(name, classes)
        for ax, panel in zip(axes, self.panels, strict=True):
            image = self._panel(ax, panel.values, *styles[panel.kind])
            if self.X is not None and ax.get_aspect() != "auto":
                ax.set_aspect(self.aspect)
            if classes and panel.kind == "value":
                image.colorbar.set_ticks(range(len(classes)), labels=classes)
        self._draw_veil()
        self._draw_marks(styles["value"][0])
