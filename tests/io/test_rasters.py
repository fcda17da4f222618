import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine

from skcovprec.io import read_raster, write_raster

CELLS = np.arange(12.0).reshape(3, 4) + 0.1
NORTH_UP = Affine(30, 0, 500_000, 0, -20, 5_600_000)

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def make(path, cells=CELLS, driver="GTiff", transform=NORTH_UP, then=None, **profile):
    bands = cells.reshape(-1, *cells.shape[-2:])
    shape = dict(zip(["count", "height", "width"], bands.shape, strict=True))
    with rasterio.open(
        path, "w", driver, dtype=cells.dtype, transform=transform, **shape, **profile
    ) as file:
        file.write(bands)
        if then:
            then(file)
    return path


def in_gdal(path):
    with rasterio.open(path) as file:
        return file.read(masked=True).astype(float).filled(np.nan), file.transform, file.crs


@pytest.mark.parametrize("driver", ["GTiff", "AAIGrid", "GSAG", "GSBG", "GS7BG", "EHdr"])
def test_each_format_gives_values_gaps_and_centres(tmp_path, driver):
    blank = 1.701410009187828e38 if driver.startswith("GS") else -9999
    cells = np.where(CELLS == 5.1, blank, CELLS).astype(np.float32)
    path = make(tmp_path / f"a.{'bil' if driver == 'EHdr' else 'grd'}", cells, driver, nodata=blank)
    raster = read_raster(path)
    assert_allclose(raster, np.where(CELLS == 5.1, np.nan, CELLS), rtol=1e-7)
    assert_allclose(raster.x, 500_015 + 30 * np.arange(4), rtol=1e-12)
    assert_allclose(raster.y, 5_599_990 - 20 * np.arange(3), rtol=1e-12)


def test_an_ascii_grid_keeps_all_its_digits(tmp_path):
    header = "NCOLS 2\r\nNROWS 1\r\nXLLCENTER 5\r\nYLLCENTER 7\r\nCELLSIZE 1\r\n"
    (tmp_path / "a.txt").write_text(header + "1234.56789012 2\r\n")
    assert read_raster(tmp_path / "a.txt").sel(x=5, y=7) == 1234.56789012


def test_each_band_has_its_own_scale_and_offset(tmp_path):
    def pack(file):
        file.scales, file.offsets, file.descriptions = (0.02, 1), (-273.15, 5), ("heat", "wind")

    counts = np.arange(15_000, 15_024, dtype=np.uint16).reshape(2, 3, 4)
    path = make(tmp_path / "a.tif", counts, then=pack, nodata=15_001)
    expected = counts * [[[0.02]], [[1]]] + [[[-273.15]], [[5]]]
    expected[0, 0, 1] = np.nan
    assert_array_equal(read_raster(path), expected)
    assert_array_equal(read_raster(path, chunks=2), expected)
    assert_array_equal(read_raster(path, "Wind"), expected[1])
    assert_array_equal(read_raster(path, 1), expected[0])


def test_a_mask_band_and_an_undeclared_code_mark_gaps(tmp_path):
    path = make(tmp_path / "a.tif", then=lambda file: file.write_mask(CELLS > 2))
    assert_array_equal(read_raster(path, nodata=5.1).isnull(), (CELLS < 2) | (CELLS == 5.1))


def test_netcdf_gaps_are_those_that_its_own_library_masks(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("y", 3), file.createDimension("x", 4)
        packed = file.createVariable("packed", "i2", ("y", "x"), fill_value=-1)
        packed[:] = np.arange(-1, 11).reshape(3, 4)
        packed.setncatts({"scale_factor": 0.1, "add_offset": 7.0, "valid_range": np.int16([2, 9])})
        file.createVariable("unwritten", "f4", ("y", "x"))[:2] = 1.0
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        known = {name: file[name][:].filled(np.nan) for name in file.variables}
    for name, values in known.items():
        assert np.isnan(values).sum() == 4
        assert_allclose(read_raster(tmp_path / "a.nc", name), values)
    with pytest.raises(ValueError, match="variables packed, unwritten. Choose one"):
        read_raster(tmp_path / "a.nc")


@pytest.mark.parametrize(
    ("transform", "crs"),
    [
        (NORTH_UP, "EPSG:32632"),
        (NORTH_UP, None),
        (Affine(1 / 120, 0, 5.741666666666666, 0, -1 / 120, 50.19166666666666), "EPSG:4326"),
        (Affine(30, 0, 500_000, 0, 20, 5_600_000), "EPSG:32632"),
        (Affine(30, 4, 500_000, 3, -20, 5_600_000), "EPSG:32632"),
    ],
    ids=["projected", "no CRS", "geographic", "south up", "rotated"],
)
def test_a_geotiff_comes_back_in_place_even_through_netcdf(tmp_path, transform, crs):
    raster = read_raster(make(tmp_path / "a.tif", transform=transform, crs=crs))
    write_raster(raster, tmp_path / "b.tif")
    write_raster(raster, tmp_path / "b.nc")
    write_raster(read_raster(tmp_path / "b.nc"), tmp_path / "c.tif")
    for name in ("b.tif", "c.tif", *["b.nc"] * (transform.e < 0 and not transform.b)):
        cells, found, found_crs = in_gdal(tmp_path / name)
        assert_array_equal(cells[0], CELLS)
        assert found_crs == crs
        assert found == transform if name != "b.nc" else found.almost_equals(transform, 1e-9)


def test_a_cut_raster_is_placed_by_its_coordinates(tmp_path):
    write_raster(read_raster(make(tmp_path / "a.tif"))[:0:-1, ::-2], tmp_path / "b.tif")
    cells, transform, _ = in_gdal(tmp_path / "b.tif")
    assert_array_equal(cells[0], CELLS[1:, 1::2])
    assert transform == Affine(60, 0, 500_015, 0, -20, 5_599_980)


@pytest.mark.parametrize("lon", [[0, 90, 180, 270], [245, 246, 247, 248], [-3, -2, -1, 0]])
@pytest.mark.parametrize("lat", [[10, 20, 30], [30, 20, 10]])
def test_netcdf_becomes_the_geotiff_that_gdal_sees_in_it(tmp_path, lon, lat):
    raster = xr.DataArray([CELLS, -CELLS], {"level": [5, 9], "lat": lat, "lon": lon}, name="z")
    write_raster(raster.astype(float), tmp_path / "a.nc")
    write_raster(
        read_raster(tmp_path / "a.nc").transpose("lon", "level", "lat"), tmp_path / "a.tif"
    )
    ours, theirs = in_gdal(tmp_path / "a.tif"), in_gdal(tmp_path / "a.nc")
    assert_array_equal(ours[0], theirs[0])
    assert ours[1].almost_equals(theirs[1]) and ours[2] == "EPSG:4326"
    assert_array_equal(read_raster(tmp_path / "a.tif", "z level=9"), ours[0][1])


@pytest.mark.parametrize("name", ["b.tif", "b.nc"])
def test_chunks_are_written_where_they_belong(tmp_path, name):
    raster = xr.DataArray([CELLS, -CELLS], {"t": [5, 9], "y": [1, 2, 3], "x": [1, 2, 3, 4]})
    write_raster(raster.chunk(t=1, y=2, x=3), tmp_path / name)
    assert_array_equal(read_raster(tmp_path / name).sortby("y"), raster)


def test_a_csv_has_a_row_for_each_cell(tmp_path):
    write_raster(read_raster(make(tmp_path / "a.tif")).rename("z"), tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert list(table) == ["x", "y", "z"] and table.loc[6].tolist() == [500_075, 5_599_970, 6.1]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "a.tif").write_text("old")
    with pytest.raises(ValueError, match="evenly spaced"):
        write_raster(xr.DataArray(CELLS, {"y": [0, 1, 5], "x": range(4)}), path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_files_that_point_elsewhere_or_are_cut_short_are_refused(tmp_path):
    (tmp_path / "a.tif").write_text('<VRTDataset rasterXSize="1" rasterYSize="1"></VRTDataset>')
    with pytest.raises(ValueError, match="is not a GeoTIFF, netCDF"):
        read_raster(tmp_path / "a.tif")
    make(tmp_path / "b.tif", np.ones((99, 99)))
    xr.DataArray(np.ones((99, 99))).to_netcdf(tmp_path / "b.nc", format="NETCDF3_CLASSIC")
    for path in tmp_path.glob("b.*"):
        path.write_bytes(path.read_bytes()[:9000])
        with pytest.raises(OSError, match="damaged or cut short"):
            read_raster(path)


@pytest.mark.parametrize("name", ["elev.tif", "elev_vinschgau.tif"])
def test_real_geotiffs(shared_data, tmp_path, name):
    cells, transform, crs = in_gdal(shared_data / "raw" / name)
    raster = read_raster(shared_data / "raw" / name)
    assert_array_equal(raster, cells[0])
    write_raster(raster, tmp_path / name)
    assert in_gdal(tmp_path / name)[1:] == (transform, crs) and raster.rio.crs == crs


def test_a_real_esri_grid(shared_data):
    raster = read_raster(shared_data / "raw/test.ag")
    known = np.loadtxt(shared_data / "raw/test.ag", skiprows=6)
    assert_array_equal(raster, np.where(known == 1e31, np.nan, known))
    assert (raster.x[0], raster.y[-1]) == (178_420, 329_420)


@pytest.mark.parametrize(
    ("name", "variable"),
    [*(("reduced.nc", v) for v in ("sst", "anom", "err", "ice")), ("sub.nc", "u"), ("sub.nc", "v")],
)
def test_real_packed_netcdf(shared_data, tmp_path, name, variable):
    raster = read_raster(path := shared_data / "raw" / name, variable)
    with netCDF4.Dataset(path) as file:
        assert_allclose(raster, file[variable][:].filled(np.nan), rtol=1e-6)
    write_raster(raster, tmp_path / "a.tif")
    with rasterio.open(f"netcdf:{path}:{variable}") as file:
        known = file.read(masked=True) * file.scales[0] + file.offsets[0]
        assert in_gdal(tmp_path / "a.tif")[1].almost_equals(file.transform)
    assert_allclose(in_gdal(tmp_path / "a.tif")[0], known.filled(np.nan), rtol=1e-6)
    write_raster(raster, tmp_path / "a.nc")
    xr.testing.assert_equal(read_raster(tmp_path / "a.nc"), raster)
