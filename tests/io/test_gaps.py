"""What is a gap, against GDAL and netCDF4, and which files open."""

import netCDF4
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.enums import ColorInterp

from skcovprec.io import read_raster, write_raster
from skcovprec.io._raster_reader import RasterFile

pytestmark = [
    pytest.mark.filterwarnings("ignore::PendingDeprecationWarning"),
    pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"),
]

CELLS = np.arange(10.0, 40).reshape(5, 6)
GAP = np.isin(CELLS, [17, 18, 39])
PLACE = {"transform": rasterio.Affine(30, 0, 5e5, 0, -30, 56e5), "crs": "EPSG:32632"}
INTEGERS = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8"]
PACKED = {"scale_factor": 0.25, "add_offset": 300.0}


def grid(path, cells, settings=(), mask=None, driver="GTiff", **profile):
    bands = cells.reshape(-1, *cells.shape[-2:])
    profile = dict(zip(["count", "height", "width"], bands.shape, strict=True)) | PLACE | profile
    with rasterio.open(path, "w", driver, dtype=cells.dtype, **profile) as file:
        for name, value in dict(settings).items():
            setattr(file, name, value)
        file.write(bands)
        if mask is not None:
            file.write_mask(mask)
    return path


def netcdf(path, cells, attrs=(), fill_value=None, rows=slice(None), kind="NETCDF4"):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createDimension("y", 5), file.createDimension("x", 6)
        variable = file.createVariable("z", cells.dtype, ("y", "x"), fill_value=fill_value)
        variable.set_auto_maskandscale(False)
        variable[rows] = cells[rows]
        variable.setncatts(dict(attrs))
    return path


def by_netcdf4(path):
    with netCDF4.Dataset(path) as file:
        return file["z"][:].astype(float).filled(np.nan)


@pytest.mark.parametrize("dtype", [*INTEGERS, "f4", "f8"])
@pytest.mark.parametrize("convention", ["nodata", "mask", "packed", "mask and nodata"])
def test_a_geotiff_has_the_gaps_and_values_that_gdal_finds(tmp_path, dtype, convention):
    code = -99.9 if dtype[0] == "f" else min(np.iinfo(dtype).max, 2**32)
    cells = np.where(GAP, code, CELLS).astype(dtype)
    settings = {"scales": [0.25], "offsets": [300]} if convention == "packed" else {}
    mask, nodata = ~GAP if "mask" in convention else None, None if convention == "mask" else code
    path = grid(tmp_path / "a.tif", cells, settings, mask, nodata=nodata)
    with rasterio.open(path) as file:
        known = file.read(1, masked=True).astype(float) * file.scales[0] + file.offsets[0]
    assert_array_equal(known.mask, GAP)
    assert_array_equal(read_raster(path), known.filled(np.nan))


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "f4"])
@pytest.mark.parametrize(("n_bands", "alpha_at"), [(1, 1), (2, 2), (3, 3), (5, 2)])
def test_transparent_cells_are_gaps_in_every_band(tmp_path, dtype, n_bands, alpha_at):
    bands, kinds = [CELLS] * n_bands, [ColorInterp.gray] + [ColorInterp.undefined] * (n_bands - 1)
    bands.insert(alpha_at, np.where(GAP, 0, CELLS))
    kinds.insert(alpha_at, ColorInterp.alpha)
    cells, settings = np.array(bands, dtype), {"colorinterp": kinds}
    path = grid(tmp_path / "a.tif", cells, settings, photometric="MINISBLACK")
    for raster in read_raster(path), read_raster(path, chunks=2):
        assert_array_equal(
            raster.values.reshape(-1, 5, 6), [np.where(GAP, np.nan, CELLS)] * n_bands
        )


@pytest.mark.parametrize("dtype", [*INTEGERS, "f4", "f8"])
@pytest.mark.parametrize("packing", [{}, PACKED], ids=["plain", "packed"])
@pytest.mark.parametrize("convention", ["_FillValue", "missing_value", "valid_range", "valid_max"])
def test_netcdf_has_the_gaps_and_values_that_netcdf4_finds(tmp_path, dtype, packing, convention):
    kind, cells = np.dtype(dtype).type, np.where(GAP, 99, CELLS).astype(dtype)
    value = {"missing_value": [98, 99], "valid_range": [10, 38], "valid_max": 38}.get(convention)
    attrs = packing | ({} if value is None else {convention: kind(value)})
    path = netcdf(tmp_path / "a.nc", cells, attrs, 99 if value is None else None)
    assert_array_equal(np.isnan(by_netcdf4(path)), GAP)
    assert_array_equal(read_raster(path), by_netcdf4(path))


@pytest.mark.parametrize("dtype", [*INTEGERS[2:], "f4", "f8"])
@pytest.mark.parametrize("attrs", [{}, PACKED, {"missing_value": 17}], ids=str)
def test_cells_that_were_never_written_are_gaps(tmp_path, dtype, attrs):
    path = netcdf(tmp_path / "a.nc", CELLS.astype(dtype), attrs, rows=slice(3))
    assert np.isnan(by_netcdf4(path)[3:]).all()
    assert_array_equal(read_raster(path), by_netcdf4(path))


def test_a_byte_has_no_default_fill_as_in_gdal(tmp_path):
    path = netcdf(tmp_path / "a.nc", np.where(GAP, 255, CELLS).astype("u1"))
    with rasterio.open(path) as file:
        assert file.read(masked=True).count() == read_raster(path).count() == 30


@pytest.mark.parametrize(
    ("dtype", "stored", "attrs"),
    [
        ("f4", -999.9, {"missing_value": np.float64(-999.9)}),
        ("f4", 1e20, {"missing_value": np.float64(1e20)}),
        ("f4", -999, {"missing_value": "-999.f"}),
        ("i2", -999, {"missing_value": "-999"}),
        ("i2", -999, {"missing_value": np.float32(-999)} | PACKED),
        ("i2", -999, {"missing_value": np.float32(50.25)} | PACKED),
        ("f8", -9966699, {}),
        ("i2", 999, {"valid_range": np.float32([302.5, 309.5])} | PACKED),
    ],
)
def test_a_code_counts_whatever_its_type(tmp_path, dtype, stored, attrs):
    path = netcdf(tmp_path / "a.nc", np.where(GAP, stored, CELLS).astype(dtype), attrs)
    assert_array_equal(read_raster(path).isnull(), GAP)


@pytest.mark.parametrize("size", [1, 2, 4])
@pytest.mark.parametrize("unsigned", ["true", "false"])
def test_unsigned_is_read_as_netcdf4_reads_it(tmp_path, size, unsigned):
    kind, cells = np.dtype(f"i{size}").type, np.where(GAP, -1, CELLS - 42).astype(f"i{size}")
    attrs = {"_Unsigned": unsigned, "valid_range": kind([-31, -2])}
    path = netcdf(tmp_path / "a.nc", cells, attrs, -1, kind="NETCDF3_CLASSIC")
    assert np.isnan(by_netcdf4(path)).sum() == 4
    assert_array_equal(read_raster(path), by_netcdf4(path))


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "f4"])
def test_what_gdal_translates_either_way_reads_the_same(tmp_path, dtype):
    cells = np.where(GAP, 99, CELLS + {"u": 200, "i": -30, "f": 0.5}[dtype[0]]).astype(dtype)
    paths = [grid(tmp_path / "a.tif", cells, nodata=99), tmp_path / "b.nc", tmp_path / "c.tif"]
    rasterio.shutil.copy(paths[0], paths[1], driver="netCDF")
    rasterio.shutil.copy(paths[1], paths[2], driver="GTiff")
    for path in paths:
        raster = read_raster(path).sortby("y", ascending=False)
        assert_array_equal(raster, np.where(GAP, np.nan, cells))
        assert raster.rio.crs == "EPSG:32632"


@pytest.mark.parametrize("code", [-9999, 200.01])
def test_nodata_is_the_stored_or_the_unpacked_value(tmp_path, code):
    cells = np.where(GAP, -9999, np.where(CELLS == 10, -9998, CELLS)).astype("i2")
    packing = {"scale_factor": np.float32(0.01), "add_offset": np.float32(300)}
    for path in (
        grid(tmp_path / "a.tif", cells, {"scales": [0.01], "offsets": [300]}),
        netcdf(tmp_path / "a.nc", cells, packing),
    ):
        assert_array_equal(read_raster(path, nodata=code).isnull(), GAP)
        assert_array_equal(read_raster(path, chunks=3, nodata=code).isnull(), GAP)


def _whole_file(folder, kind):
    cells = np.float32(CELLS + 0.125)
    if kind.startswith("NETCDF"):
        data = {"z": (("t", "y", "x"), np.int16([CELLS[:, :5]] * 2)), "n": ("t", np.int16([1, 2]))}
        engine = {"engine": "netcdf4", "format": kind, "unlimited_dims": ["t"]}
        xr.Dataset(data, attrs={"history": "made " * 99}).to_netcdf(folder / "a.nc", **engine)
        return folder / "a.nc"
    driver, _, option = kind.partition(" ")
    profile = {"big": {"bigtiff": "yes", "tiled": True, "compress": "lzw"}}.get(option, {})
    path = grid(folder / ("a.bil" if kind == "EHdr" else "a.grd"), cells, driver=driver, **profile)
    if option == "edited":  # The directory moves to the end of the file.
        with rasterio.open(path, "r+") as file:
            file.nodata = 17.125
    return path


@pytest.mark.parametrize(
    "kind",
    [
        *("GTiff", "GTiff big", "GTiff edited", "AAIGrid", "GSAG", "GSBG", "GS7BG", "EHdr"),
        *("NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"),
    ],
)
def test_a_truncated_raster_is_refused(tmp_path, kind):
    path = _whole_file(tmp_path, kind)
    whole = path.read_bytes()
    assert read_raster(path).count() > 28
    end = len(whole.rstrip()) if kind in ("AAIGrid", "GSAG") else len(whole)
    for length in [*range(end - 3, end - 12, -1), *np.linspace(4, end - 12, 8, dtype=int)]:
        path.write_bytes(whole[:length])
        with pytest.raises((OSError, ValueError), match="cut short|is not a GeoTIFF"):
            read_raster(path)


def test_the_pages_of_a_tiff_open_one_at_a_time(tmp_path):
    path = grid(tmp_path / "a.tif", CELLS)
    grid(path, -CELLS[:3], APPEND_SUBDATASET="YES")
    with pytest.warns(UserWarning, match="2 pages, and only the first"):
        assert_array_equal(read_raster(path), CELLS)
    assert_array_equal(read_raster(path, "page=2"), -CELLS[:3])


def test_a_variable_in_a_group_finds_its_coordinates_above_it(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        for name, size in ("lat", 5), ("lon", 6):
            file.createDimension(name, size)
            file.createVariable(name, "f8", (name,))[:] = 40 + np.arange(size)
        file.createVariable("/day/sea/sst", "f4", ("lat", "lon"))[:] = CELLS
    raster = read_raster(path)
    assert raster.name == "sst" and raster.sel(lat=41, lon=42) == CELLS[1, 2]
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("/night/sst", "f4", ("lat", "lon"))[:] = -CELLS
    with pytest.raises(ValueError, match="day/sea/sst, night/sst. Choose one"):
        read_raster(path)
    assert_array_equal(read_raster(path, "night/sst"), -CELLS)


def test_bands_keep_their_names_through_each_format(tmp_path):
    path = grid(tmp_path / "a.tif", np.array([CELLS, -CELLS]), {"descriptions": ["B04", "B08"]})
    write_raster(read_raster(path), tmp_path / "b.nc")
    write_raster(read_raster(tmp_path / "b.nc"), tmp_path / "c.tif")
    with rasterio.open(tmp_path / "c.tif") as file:
        assert file.descriptions == ("B04", "B08")


@pytest.mark.parametrize(
    ("labels", "asked", "found"),
    [
        (np.array([20200101, 20200102]), "20200102", 1),
        (np.array([20200101.0, 20200102]), "20200102", 1),
        (np.array([20200101.0, 20200102]), "20200103", None),
        (np.array([2**60, 2**60 + 1]), str(2**60 + 1), 1),
        (np.float32([0.1, 0.2]), "0.2", 1),
        (np.array(["B1", "B11"]), "B1", 0),
        (np.array(["B2", "B11"]), "B1", None),
        (np.array(["2020-01-10T06", "2020-01-10T12"], "M8[s]"), "2020-01-10 12:00", 1),
        (np.array(["2020-01-10", "2020-02-10"], "M8[s]"), "2020-01-1", None),
    ],
)
def test_a_layer_is_selected_only_by_its_own_label(tmp_path, labels, asked, found):
    cube = xr.DataArray([CELLS, CELLS + 1], {"t": labels}, ("t", "y", "x"), name="z")
    cube.to_netcdf(tmp_path / "a.nc")
    file = RasterFile(tmp_path / "a.nc")
    if found is None:
        with pytest.raises(ValueError, match="names 0 layers"):
            file.select({"t": asked})
    else:
        file.select({"t": asked})
        assert_allclose(file.read(), CELLS + found)
