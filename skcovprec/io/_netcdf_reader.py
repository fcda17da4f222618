"""A variable from any group of a netCDF file or a Zarr store, with its coordinates."""

from __future__ import annotations

import json
import posixpath
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from skcovprec._runtime._extras import optional
from skcovprec._runtime._terms import option
from skcovprec._runtime._typing import Ints
from skcovprec.io._decoding import Decoding
from skcovprec.io._grid_mapping import crs_of, defined_crs, mapping_name, with_crs
from skcovprec.io._netcdf_gaps import CONSUMED, decoding_of, stored_type
from skcovprec.io._opened import Opened, pick, reading
from skcovprec.io._paths import plain_name
from skcovprec.io._truncation import cut_short, netcdf_is_whole
from skcovprec.rasters._plane import axis_role

_REFERENCES = ("coordinates", "bounds", "climatology", "grid_mapping")
_TIMES_AS_STORED = {"decode_times": False, "decode_timedelta": False}


@dataclass(frozen=True, eq=False)
class _Cells:
    """The stored `variable`, decoded where it is read."""

    path: Path
    variable: Any
    decoding: Decoding

    def __call__(self, *indices: Ints) -> Any:
        key = [slice(i[0], i[-1] + 1) if i[-1] - i[0] + 1 == len(i) else i for i in indices]
        with reading(self.path):
            stored = self.variable[tuple(key)].to_numpy()
        return self.decoding(stored.astype(stored_type(stored.dtype, self.variable.attrs)))


def _group_paths(group: Any) -> Iterator[str]:
    yield group.path
    for child in group.groups.values():
        yield from _group_paths(child)


def _zarr_nodes(path: Path) -> dict[str, Any]:
    """The groups and arrays of a store, by their paths."""
    zarr = optional("zarr")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # Other files may lie among them.
            root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
            members = root.members(max_depth=None) if isinstance(root, zarr.Group) else ()
    except (ValueError, KeyError, TypeError) as error:
        raise OSError(f"{path} is damaged or cut short, as Zarr: {error}") from None
    return {"/": root} | {f"/{name}": node for name, node in sorted(dict(members).items())}


def has_named_dimensions(path: Path) -> bool:
    """Whether a Zarr store is a group in netCDF's manner. GDAL reads bare arrays."""
    arrays = {name: node for name, node in _zarr_nodes(path).items() if hasattr(node, "shape")}
    return "/" not in arrays and all(
        "_ARRAY_DIMENSIONS" in a.attrs or getattr(a.metadata, "dimension_names", None) or not a.ndim
        for a in arrays.values()
    )


def open_as_stored(path: Path, group: str, **options: Any) -> Any:
    """A group of a netCDF file or a Zarr store, as xarray opens it with these `options`."""
    xr, options["group"] = optional("xarray"), group[1:] or None
    if not path.is_dir():
        return xr.open_dataset(plain_name(path), engine="netcdf4", **options)
    store = optional("zarr").storage.LocalStore(path.resolve(), read_only=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        dataset = xr.open_dataset(store, engine="zarr", **options)
    for variable in dataset.variables.values():
        if isinstance(crs := variable.attrs.pop("_CRS", None), dict) and "wkt" in crs:  # GDAL's.
            variable.attrs["crs_wkt"] = crs["wkt"]
        if variable.ndim > 1 and variable.dtype.kind in "iuf":  # netCDF's default does not apply.
            variable.attrs.setdefault("_FillValue", float("nan"))
        # JSON can hold what netCDF's attributes cannot.
        variable.attrs = {k: _as_attribute(v) for k, v in variable.attrs.items()}
    return dataset


def _as_attribute(value: Any) -> Any:
    items = value if isinstance(value, list) else [value]
    is_plain = not any(v is None or isinstance(v, bool | dict | list) for v in items)
    return value if is_plain else json.dumps(value)


class _Groups:
    """All the variables of a file as they are stored, by their full paths."""

    def __init__(self, path: Path) -> None:
        if path.is_dir():
            paths = [name for name, node in _zarr_nodes(path).items() if not hasattr(node, "shape")]
        else:
            with optional("netCDF4").Dataset(plain_name(path)) as file:
                paths = list(_group_paths(file))
        self.datasets = {p: open_as_stored(path, p, decode_cf=False, cache=False) for p in paths}
        self.variables = {
            posixpath.join(group, str(name)): variable
            for group, dataset in self.datasets.items()
            for name, variable in dataset.variables.items()
        }

    def close(self) -> None:
        for dataset in self.datasets.values():
            dataset.close()

    def resolve(self, name: str, user: str) -> str | None:
        """The variable that `user` means by `name`: the nearest above it, or else one beside it."""
        group = posixpath.dirname(user)
        while (found := posixpath.normpath(posixpath.join(group, name))) not in self.variables:
            if group == "/":
                others = [path for path in self.variables if posixpath.basename(path) == name]
                return others[0] if len(others) == 1 else None
            group = posixpath.dirname(group)
        return found

    def referred_to(self, user: str, attribute: str) -> list[str]:
        """A grid mapping may be followed by its coordinates, as in "crs: x y"."""
        words = str(self.variables[user].attrs.get(attribute, "")).replace(":", " ").split()
        return list(filter(None, (self.resolve(word, user) for word in words)))

    def is_position(self, path: str) -> bool:
        variable = self.variables[path]
        stub = optional("xarray").DataArray(0, name=posixpath.basename(path), attrs=variable.attrs)
        return axis_role(stub) in ("lon", "lat")

    def maps(self) -> list[str]:
        """The numeric variables of two or more dimensions that are no coordinates."""
        used = {
            p for user in self.variables for a in _REFERENCES for p in self.referred_to(user, a)
        }
        numeric = [p for p, v in self.variables.items() if v.ndim > 1 and v.dtype.kind in "iuf"]
        unused = [path for path in numeric if path not in used]
        return [path for path in unused if not self.is_position(path)] or unused

    def coordinates(self, user: str) -> dict[str, Any]:
        """Its axes, the variables that it names, and any longitudes and latitudes that fit it."""
        sizes = self.variables[user].sizes
        paths = list(filter(None, (self.resolve(dim, user) for dim in sizes)))
        paths += self.referred_to(user, "coordinates")
        group = self.datasets[posixpath.dirname(user)]
        shared = str(group.attrs.get("coordinates", "")).split()
        paths += filter(None, (self.resolve(name, user) for name in shared))
        if not any(map(self.is_position, paths)):
            paths += [path for path in self.variables if self.is_position(path) and path != user]
        found: dict[str, Any] = {}
        for path in paths:
            variable, name = self.variables[path], posixpath.basename(path)
            is_text = variable.dtype == "S1" and variable.ndim > 0
            dims = variable.dims[:-1] if is_text else variable.dims
            fits = all(sizes.get(dim) == variable.sizes[dim] for dim in dims)
            if fits and (name not in sizes or dims == (name,)):
                found.setdefault(name, variable.copy(deep=False))
        for variable in found.values():
            variable.attrs = {k: v for k, v in variable.attrs.items() if k not in _REFERENCES}
        return found

    def mapping(self, user: str) -> dict[str, Any]:
        """Its grid mapping as a scalar coordinate. A file may have one that nothing names."""
        marks = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
        unnamed = [p for p, v in self.variables.items() if v.size <= 1 and marks & v.attrs.keys()]
        paths = self.referred_to(user, "grid_mapping") or (unnamed if len(unnamed) == 1 else [])
        if not paths or posixpath.basename(paths[0]) in self.variables[user].dims:
            return {}
        attrs = {k: v for k, v in self.variables[paths[0]].attrs.items() if k not in CONSUMED}
        return {posixpath.basename(paths[0]): optional("xarray").Variable((), 0, attrs)}


def _decoded(coordinates: dict[str, Any]) -> dict[str, Any]:
    xr = optional("xarray")
    stored = xr.Dataset(coords=coordinates)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        try:
            return dict(xr.decode_cf(stored, decode_timedelta=False).load().variables)
        except (ValueError, OverflowError):  # Such as "months since", which is no fixed time.
            return dict(xr.decode_cf(stored, **_TIMES_AS_STORED).load().variables)


def _mark_of_classes(attrs: dict[str, Any]) -> str:
    """Flags beside a scale or units mark only some special values of a measurement."""
    measured = "scale_factor" in attrs or str(attrs.get("units", "1")) not in ("1", "", "none")
    marks = [name for name in ("flag_values", "flag_masks", "flag_meanings") if name in attrs]
    return f"the attribute {marks[0]}" if marks and not measured else ""


def _choose(groups: _Groups, wanted: str | None, path: Path) -> tuple[str, list[str]]:
    names = [name[1:] for name in groups.maps()]
    if wanted and f"/{wanted.lstrip('/')}" in groups.variables:
        exact = groups.variables[f"/{wanted.lstrip('/')}"]
        if exact.ndim > 1 and exact.dtype.kind in "iuf":
            return f"/{wanted.lstrip('/')}", names
    if not names:
        raise ValueError(f"{path} has no variable with two or more dimensions.")
    if wanted is None and len(names) > 1:
        raise ValueError(
            f"{path} has the variables {', '.join(names)}. Choose one with {option('variable')}."
        )
    return "/" + names[pick(names, wanted, path, "variable") if wanted else 0], names


def open_netcdf(path: Path, wanted: str | None, nodata: tuple[float, ...]) -> Opened:
    """The variable `wanted`, or the only one. One in a group is called "group/name"."""
    from skcovprec.io._lazy_arrays import lazy_array

    xr = optional("xarray")
    optional("netCDF4")
    if not netcdf_is_whole(path):
        raise cut_short(path)
    with reading(path):
        groups = _Groups(path)
        try:
            chosen, names = _choose(groups, wanted, path)
            coords, mapping = _decoded(groups.coordinates(chosen)), groups.mapping(chosen)
        finally:
            groups.close()  # xarray opens the file again when cells are read.
    stored, about_file = groups.variables[chosen], groups.datasets["/"].attrs
    decoding = decoding_of(stored.dtype, stored.attrs, nodata)
    cells = lazy_array(stored.shape, decoding.dtype, _Cells(path, stored, decoding))
    raster = xr.DataArray(xr.Variable(stored.dims, cells), coords | mapping)
    raster.name, stated = posixpath.basename(chosen), crs_of(raster)
    raster.attrs = {k: v for k, v in stored.attrs.items() if k not in CONSUMED + _REFERENCES}
    if "featureType" in about_file:
        raster.attrs["featureType"] = about_file["featureType"]
    if stated is None:
        sources = [*(v.attrs for v in mapping.values()), raster.attrs, about_file]
        if crs := next(filter(None, map(defined_crs, sources)), None):
            raster = with_crs(raster, crs)
    raster.encoding = {"grid_mapping": name} if (name := mapping_name(raster)) else {}
    return Opened(raster, names, _mark_of_classes(stored.attrs), groups.close)
