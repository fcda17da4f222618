"""A first look at a table of points, before any model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import binned_statistic_2d

from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.estimators.report._overview import labelled
from skcovprec.estimators.report._summary import aligned_table
from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._variogram import VERTICAL, Pairs, reach_of, space_of
from skcovprec.io._frames import parse_crs
from skcovprec.mapping._brief import length_unit
from skcovprec.mapping._data import Data, dialect_of, read_data
from skcovprec.mapping._data_crs import georeferenced
from skcovprec.mapping._doubts import doubt_data
from skcovprec.mapping._files import check_files, input_files
from skcovprec.mapping._options import Options
from skcovprec.mapping._picture import figure_for
from skcovprec.plot import VariogramDisplay
from skcovprec.plot._colours import add_colour_bar, colour_scale
from skcovprec.plot._variogram import PAIRS_DRAWN

_DIRECTIONS, _TOLERANCE = (0, 45, 90, 135), 22.5
_PAIRS_PER_BIN = 400  # With fewer than a hundred in each direction, a variogram is mostly noise.
_FEWEST_BINS, _MOST_BINS = 6, 15
_FEWEST_IN_CELL = 5  # Pairs, of the variogram map.
_FEWEST_ALIKE = 100  # Pairs at one time or at one place, below which all pairs are used.
_MOST_DOTS = 100_000


@dataclass(frozen=True, eq=False)
class _Variograms:
    """Of the `pairs` that `title` names, up to `reach`, whose unit `axis` names."""

    title: str
    axis: str
    pairs: Pairs
    halves: Floats
    reach: float
    directions: tuple[float | str, ...] | None = None

    def display(self, directions: tuple[float | str, ...] | None) -> VariogramDisplay:
        count = int(np.clip(len(self.halves) // _PAIRS_PER_BIN, _FEWEST_BINS, _MOST_BINS))
        groups = self.pairs.groups(directions, _TOLERANCE)
        found = self.pairs.binned(self.halves, np.linspace(0, self.reach, count + 1), groups)
        return VariogramDisplay(*found, None, None, directions)


def _alike(sites: Sites, reach: float, shared: Floats) -> tuple[Pairs, bool]:
    """The pairs that agree in the columns `shared`, if there are enough, and whether there are."""
    if shared.size:
        groups: Ints = np.unique(shared, axis=0, return_inverse=True)[1].ravel()
        pairs = Pairs.within(sites, reach, PAIRS_DRAWN, groups=groups)
        if len(pairs.a) >= _FEWEST_ALIKE:
            return pairs, True
    return Pairs.within(sites, reach, PAIRS_DRAWN), False


def _variograms(options: Options, data: Data, values: Floats) -> list[_Variograms]:
    """On the map, and then along each further coordinate that varies."""
    k, unit = 2 if data.is_map else 1, length_unit(data.frame, options.lonlat)
    points = data.frame.convert(data.points, data.frame.degrees) if options.lonlat else data.points
    volume = data.dated.count(False) == 3 and not options.lonlat and np.ptp(points[:, 2]) > 0
    sites = Sites.from_coordinates(points[:, : k + volume], "lonlat" if options.lonlat else "")
    further, found = points[:, k + volume :], []
    axis = "days" if data.dated[0] else "distance" + f" ({unit})" * bool(unit)
    flat = space_of(sites)[:, :2] if volume else space_of(sites)
    if np.ptp(flat, axis=0).any():
        reach = reach_of(flat, options.max_lag)
        pairs, alike = _alike(sites, reach, further)
        title = f"at equal {', '.join(data.names[k + volume :])}" * alike
        if volume:
            level = np.abs(pairs.lags[:, 2]) <= np.sin(np.radians(_TOLERANCE)) * pairs.distances
            pairs, title = pairs[level], f"horizontal {title}".strip()
        directions = _DIRECTIONS if data.is_map else None
        found.append(_Variograms(title, axis, pairs, pairs.halves(values), reach, directions))
    if volume:
        reach = reach_of(points[:, 2:3], None)
        pairs = _alike(sites, reach, further)[0]
        pairs = pairs[pairs.along(VERTICAL, _TOLERANCE)]
        title = f"vertical, along {data.names[2]}"
        found.append(_Variograms(title, axis, pairs, pairs.halves(values), reach))
    for j in range(k + volume, len(data.names)):
        if np.ptp(points[:, j]):
            reach, name = reach_of(points[:, [j]], None), data.names[j]
            line = Sites.from_coordinates(points[:, [j]])
            pairs, alike = _alike(line, reach, np.delete(points, j, axis=1))
            title, label = (
                f"along {name}" + ", at one place" * alike,
                "days" if data.dated[j] else name,
            )
            found.append(_Variograms(title, label, pairs, pairs.halves(values), reach))
    if not found:
        raise ValueError(
            f"All the rows of {options.input} are at one place: there is no variogram."
        )
    return found


def _lines(data: Data, values: Floats, name: str, variograms: list[_Variograms]) -> list[str]:
    y, n_places = data.y, len(np.unique(data.points, axis=0))
    low, first, median, third, high = np.quantile(y, np.arange(5) / 4)
    skewness = np.mean((y - y.mean()) ** 3) / (y.std() ** 3 or 1.0)
    lines = [
        f"{data.name!r} in {len(y):,} rows, at {n_places:,} places of {', '.join(data.names)}.",
        "",
        labelled("range", f"{low:.4g} to {high:.4g}"),
        labelled("quartiles", f"{first:.4g}, {median:.4g} and {third:.4g}"),
        labelled("mean", f"{y.mean():.4g}, with std {y.std():.4g} and skewness {skewness:.2f}"),
    ]
    if zeros := np.count_nonzero(y == 0):
        lines += [labelled("zeros", f"{zeros:,}, or {zeros / len(y):.0%}")]
    if limits := np.count_nonzero(data.sides):
        lines += [labelled("limits", f"{limits:,} values, which count here as their limits")]
    for each in variograms:
        pooled = each.display(None)
        columns = [pooled.lags[0], pooled.semivariance[0]]
        columns += list(each.display(each.directions).semivariance) if each.directions else []
        rows = [[each.axis, "pairs", "semivariance", *(f"{d}°" for d in each.directions or ())]]
        for k in np.flatnonzero(pooled.counts[0]):
            lag, *cells = ("" if np.isnan(x[k]) else f"{float(f'{x[k]:.4g}'):g}" for x in columns)
            rows.append([lag, f"{pooled.counts[0, k]:,.0f}", *cells])
        title = ", ".join(filter(None, [f"Variogram of {name}", each.title]))
        table = aligned_table(rows) if rows[1:] else ["No two sites lie so."]
        lines += ["", f"{title}; the variance is {values.var():.4g}:", *table]
    return lines


def _draw_sites(ax: Any, data: Data) -> None:
    some = np.random.default_rng(0).permutation(len(data.y))[:_MOST_DOTS]
    points, y = data.points[some], data.y[some]
    size = np.clip(8000 / len(y), 1, 36)
    labels = [
        f"{n} (days since 1970)" if d else n for n, d in zip(data.names, data.dated, strict=True)
    ]
    if len(labels) == 1:
        ax.scatter(points[:, 0], y, size, rasterized=True)
        ax.set(xlabel=labels[0], ylabel=data.name, title="Sites")
        return
    norm, scale = colour_scale(y)
    dots = ax.scatter(*points[:, :2].T, size, y, norm=norm, rasterized=True)
    add_colour_bar(dots, ax, data.name + scale)
    every = f", at every {' and '.join(data.names[2:])}" * (len(labels) > 2)
    ax.set(xlabel=labels[0], ylabel=labels[1], title=f"Sites{every}")
    ax.locator_params(nbins=4)
    if data.is_map:
        ax.set_aspect("equal", "datalim")


def _draw_variogram_map(ax: Any, of: _Variograms, name: str) -> None:
    lags, halves = of.pairs.lags[:, :2], np.r_[of.halves, of.halves]
    half = int(np.clip(np.sqrt(len(lags)) / 12, 3, 15))
    edges = np.linspace(-of.reach, of.reach, 2 * half + 2)
    means, counts = (
        binned_statistic_2d(*np.r_[lags, -lags].T, halves, kind, [edges, edges]).statistic.T
        for kind in ("mean", "count")
    )
    means[counts < _FEWEST_IN_CELL] = np.nan
    image = ax.pcolormesh(edges, edges, means, cmap="magma", vmin=0)
    add_colour_bar(image, ax, f"semivariance of {name}")
    labels = {"xlabel": f"{of.axis} at 0°", "ylabel": f"{of.axis} at 90°"}
    ax.set(title="Variogram map", aspect="equal", **labels)


def _draw(figure: Any, data: Data, values: Floats, name: str, found: list[_Variograms]) -> None:
    mapped = [each for each in found if each.directions and len(each.halves)]
    count = 2 + len(found) + len(mapped)
    figure.set_size_inches(11, 4.2 * (n_rows := (count + 1) // 2))
    axes = (figure.add_subplot(n_rows, 2, k + 1) for k in range(count))
    _draw_sites(next(axes), data)
    ax = next(axes)
    ax.hist(values, int(np.clip(2 * np.sqrt(len(values)), 10, 60)))
    ax.set(xlabel=name, ylabel="rows", title="Histogram")
    for each in found:
        ax = next(axes)
        ax.axhline(values.var(), color="grey", linestyle=":", label="variance")
        each.display(each.directions).plot(ax)
        title = ", ".join(filter(None, ["Variogram", each.title]))
        if each.directions:
            title += f"\nin degrees anticlockwise from {data.names[0]}"
        ax.set(title=title, xlabel=each.axis, ylabel=f"semivariance of {name}")
        if each in mapped:
            _draw_variogram_map(next(axes), each, name)


def explore(**given: Any) -> None:
    """Print what the values are like, and their variograms. `given` are the command's options."""
    absent = dict.fromkeys(
        ["within", "model", "family", "output", "save_model", "outliers", "times"]
    )
    options = Options.read(**absent, extrapolate=False, gaps=False, **given)
    check_files(options, input_files(options))
    data = read_data(options, dialect_of(options), None)
    crs = options.crs and parse_crs(options.crs)
    data = georeferenced(data, options, crs, [], flat_only=False, mapped=options.plot is not None)
    doubt_data(options, data)
    if options.log and (bad := data.y <= 0).any():
        raise ValueError(
            f"{option('log', True)} needs positive values, but {bad.sum():,} of {data.name!r} are "
            f"not, the first on {data.name_row(int(bad.argmax()))}. Leave it out."
        )
    values, name = (np.log(data.y), f"log({data.name})") if options.log else (data.y, data.name)
    found = _variograms(options, data, values)
    print("\n".join(_lines(data, values, name, found)))
    if options.plot is not None:
        with figure_for(options.plot) as figure:
            _draw(figure, data, values, name, found)
        print(f"\nWrote {options.plot}")
