import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

from skcovprec import DifferenceFilterGP, LatentGPRegressor, fill_gaps
from skcovprec.rasters.stacks._completion import _RANGE, completed
from skcovprec.rasters.stacks._tiles import HALO, Tiles


def smooth(rng, shape, width):
    field = gaussian_filter(rng.normal(size=shape), width, mode="wrap")
    return field / field.std()


def scene(n_layers=8, shape=(24, 28), seed=0):
    """A rough texture that every layer shows, under smooth weather. The first two have clouds."""
    rng = np.random.default_rng(seed)
    texture = 2 * smooth(rng, shape, 0.7)
    truth = np.array(
        [
            20 + rng.normal() + rng.uniform(0.7, 1.3) * texture + 0.3 * smooth(rng, shape, 3)
            for _ in range(n_layers)
        ]
    )
    truth += rng.normal(0, 0.1, truth.shape)
    values = truth.copy()
    values[0, 4:16, 6:20] = values[1, 10:22, 2:12] = np.nan
    return values, truth


def labelled(values, days=None):
    days = np.arange(len(values)) if days is None else np.asarray(days)
    dates = np.datetime64("2024-01-01", "ns") + days * np.timedelta64(1, "D")
    y, x = (np.arange(float(n)) for n in values.shape[1:])
    return xr.DataArray(values, {"time": dates, "y": y, "x": x}, ("time", "y", "x"), "t")


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.fixture(scope="module")
def filled():
    values, truth = scene()
    return values, truth, *fill_gaps(values, across=0)


def test_completion_is_the_conditional_mean_of_its_markov_model():
    rng, domain = np.random.default_rng(0), np.ones((5, 6), bool)
    domain[2, 1:4] = False
    layers = np.where(rng.random((3, 5, 6)) < 0.4, np.nan, rng.normal(size=(3, 5, 6)))
    correlation = np.array([[1, 0.8, 0.3], [0.8, 1, 0.5], [0.3, 0.5, 1]])
    cells = np.argwhere(domain)
    links = np.abs(cells[:, None] - cells).sum(axis=2) == 1
    cov = np.kron(correlation, np.linalg.inv(np.diag(links.sum(axis=1) + _RANGE**-2) - links))
    y = layers[:, domain].ravel()
    seen = np.isfinite(y)
    expected = cov[:, seen] @ np.linalg.solve(cov[np.ix_(seen, seen)], y[seen])
    found = completed(layers, domain, correlation, 1e-12)
    np.testing.assert_allclose(found[:, domain].ravel(), expected, atol=1e-6)


def test_blended_tiles_give_back_an_image_on_which_they_agree():
    image, tiles = np.random.default_rng(0).random((2, 300, 131)), Tiles.of((300, 131), 128)
    blocks = [
        [tiles.blended(k, [image[:, *tiles.spans(x, HALO)] for x in tiles.around(k)]) for k in row]
        for row in tiles.indices
    ]
    np.testing.assert_allclose(np.block(blocks), image)


def test_other_layers_give_a_gap_its_texture_with_error_bars_that_hold(filled):
    values, truth, mean, std = filled
    gaps = np.isnan(values)
    assert np.array_equal(mean[~gaps], values[~gaps]) and not std[~gaps].any()
    assert rmse((mean - truth)[gaps]) < 0.4  # The texture alone has a spread of two.
    assert np.mean(np.abs(mean - truth)[gaps] < 1.96 * std[gaps]) > 0.9
    assert std[gaps].mean() < 0.6


@pytest.mark.slow
def test_the_axis_may_be_anywhere_and_the_units_any(filled):
    values, _, mean, std = filled
    raster = labelled(1e3 * values + 5e4).transpose("x", "time", "y")
    found, spread = fill_gaps(raster, across="time")
    assert found.dims == spread.dims == raster.dims
    np.testing.assert_allclose((found.transpose("time", "y", "x") - 5e4) / 1e3, mean, atol=0.01)
    last = fill_gaps(np.ma.masked_invalid(np.moveaxis(values, 0, 2)), across=-1)[1]
    np.testing.assert_allclose(np.moveaxis(last, 2, 0), std, atol=1e-9)


def test_each_stack_along_a_further_axis_is_filled_by_itself(filled):
    values, _, mean, _ = filled
    found = fill_gaps(np.stack([np.ones_like(values), values]), across=1)[0]
    np.testing.assert_allclose(found, [np.ones_like(values), mean])


@pytest.mark.parametrize("n_seen", [0, 5])
def test_a_cloudy_layer_follows_the_dates_that_are_near_it(n_seen):
    days = np.array([0, 1, 2, 3, 4, 5, 6, 40, 41, 42, 43, 44])
    truth = scene(12)[1]
    truth += (0.5 * days - truth.mean(axis=(1, 2)))[:, None, None]
    scores = []
    for layer in range(len(days)):  # The errors of one layer are too alike to judge its error bars.
        values = truth.copy()
        values[layer].flat[n_seen:] = np.nan
        mean, std = (x.to_numpy()[layer] for x in fill_gaps(labelled(values, days), across="time"))
        scores.append((mean - truth[layer])[std > 0] / std[std > 0])
        assert rmse(mean - truth[layer]) < 2  # By its place in the list, layer 6 would be 8 off.
    assert np.mean(np.abs(scores) < 1.96) > 0.9 and rmse(np.array(scores)) > 0.3


@pytest.mark.slow
def test_a_cell_that_is_never_seen_has_the_error_of_its_unknown_texture():
    values, truth = scene(4)
    values[:, 6:12, 12:18] = np.nan
    mean, std = fill_gaps(values, across=0)
    blind = np.s_[:, 6:12, 12:18]
    assert 0.5 < rmse(((mean - truth) / np.where(std > 0, std, 1))[blind]) < 1.4
    assert std[0, 7:11, 13:17].min() > 2 * std[0, 13:15, 13:17].max()


def test_a_mask_and_a_distance_spare_cells_of_every_layer():
    values = scene(4)[0]
    values[2] = values[:, :, 22:] = np.nan
    within = np.arange(24)[:, None] + np.zeros(28) < 14
    mean = fill_gaps(values, across=0, within=within, max_distance=2)[0]
    wanted = within & (np.arange(28) < 24)
    assert np.array_equal(np.isfinite(mean), np.isfinite(values) | wanted)


def test_a_wild_cell_of_one_layer_stays_out_of_the_others(filled):
    values, _, mean, _ = filled
    values = values.copy()
    values[4, 8, 12] = 5000
    assert np.abs(fill_gaps(values, across=0)[0] - mean)[:2].max() < 0.5


@pytest.mark.slow
def test_a_warp_is_of_the_values_and_not_of_the_departures():
    values, truth = (np.exp(x - 20) for x in scene())
    mean = fill_gaps(values, DifferenceFilterGP(warp="log"), across=0)[0]
    assert rmse(np.log(mean / truth)[np.isnan(values)]) < 0.4


def test_stacks_with_nothing_to_share():
    values = scene(3)[0]
    values[1:] = np.nan
    with pytest.warns(UserWarning, match="2 layer.s. have no observed cell"):
        mean = fill_gaps(values, across=0)[0]
    assert np.isfinite(mean[0]).all() and np.isnan(mean[1:]).all()
    flat = np.where(np.isnan(scene(3)[0]), np.nan, 7.0)
    flat[2] = np.nan
    mean, std = fill_gaps(flat, across=0)
    assert np.allclose(mean, 7) and std.max() < 1e-4


@pytest.mark.parametrize(
    ("raster", "arguments", "message"),
    [
        (np.ones((4, 4)), {"across": 0}, "a map and one more axis"),
        (np.ones((2, 4, 4)), {"across": "time"}, "no names"),
        (np.ones((2, 4, 4)), {"across": 3}, "has 3 axes"),
        (np.full((2, 4, 4), np.nan), {"across": 0}, "no observed cell"),
        (labelled(np.ones((2, 4, 4))), {"across": "date"}, "no dimension 'date'"),
        (labelled(np.ones((2, 4, 4))), {"across": "x"}, "axis of the map"),
        (np.ones((2, 4, 4)), {"across": 0, "estimator": LatentGPRegressor()}, "each layer alone"),
    ],
)
def test_what_is_no_stack_is_refused(raster, arguments, message):
    with pytest.raises(ValueError, match=message):
        fill_gaps(raster, **arguments)


@pytest.mark.slow
def test_chunks_give_the_map_that_memory_does():
    values, truth = scene(5, (24, 150))
    values[0, 5:15, 60:90] = values[3] = values[4, 1:] = values[4, 0, 20:] = np.nan
    values[2, :, 70:80] = np.nan
    within = np.arange(24)[:, None] + np.zeros(150) < 20
    raster = labelled(values.astype(np.float32))
    lazy = fill_gaps(raster.chunk(time=2, x=50), across="time", within=within)
    assert lazy[0].chunks == raster.chunk(time=2, x=50).chunks
    mean, std = xr.Dataset({"mean": lazy[0], "std": lazy[1]}).compute().values()
    expected, spread = fill_gaps(raster, across="time", within=within)
    assert mean.dtype == np.float32 and np.array_equal(mean.isnull(), expected.isnull())
    gaps = np.isnan(values) & within
    assert np.abs((mean - expected) / spread).to_numpy()[gaps].mean() < 0.1
    assert np.median((std / spread).to_numpy()[gaps]) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_a_large_map_is_sampled_for_the_weights_and_guessed_in_tiles():
    values, truth = scene(4, (100, 700))
    values[1], values[0, :, 130:] = truth[1], np.nan
    within = np.zeros((100, 700), bool)
    within[40:50, 200:500] = True  # Across the borders of the tiles.
    mean = fill_gaps(values, across=0, within=within)[0]
    assert rmse((mean - truth)[0, within]) < 0.5


@pytest.mark.slow
def test_std_does_not_follow_the_units_or_a_wild_cell_of_another_layer():
    rng, (rows, columns) = np.random.default_rng(0), np.indices((30, 30))
    ground = rng.normal(size=rows.shape)
    weather = [np.sin(rows / 6 + k) * np.cos(columns / 7 - 2 * k) / 2 for k in range(6)]
    plain, gap = ground + weather + rng.normal(0, 0.1, (6, 30, 30)), np.s_[3, 6:24, 6:24]
    plain[gap] = np.nan
    spiked = plain.copy()
    spiked[2, 1, 1] = -9999
    rescaled = plain * np.array([1e3, 10, 100, 1, 0.01, 50])[:, None, None]
    std = fill_gaps(plain, across=0)[1][gap]
    for stack in spiked, rescaled:
        np.testing.assert_allclose(fill_gaps(stack, across=0)[1][gap], std, rtol=0.05)
