import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats
from scipy.spatial import KDTree
from sklearn.gaussian_process.kernels import WhiteKernel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skcovprec import DifferenceFilterGP
from skcovprec.kernels import Matern
from skcovprec.metrics import crps_score
from skcovprec.model_selection import BlockKFold, GapKFold, neg_crps_scorer, neg_log_scorer

SITES = np.random.default_rng(0).random((1500, 2))


def reach(train, points):
    return KDTree(train).query(points)[0]


def held_out_reach(splitter, X):
    return np.concatenate([reach(X[train], X[test]) for train, test in splitter.split(X)])


def assert_same_distances(found, wanted):
    levels = [0.25, 0.5, 0.75, 0.9]
    assert_allclose(np.quantile(found, levels), np.quantile(wanted, levels), rtol=0.42)
    assert_allclose(found.mean(), wanted.mean(), rtol=0.25)


def test_blocks_are_whole_and_each_row_is_tested_once():
    cell = ((SITES - SITES.min(axis=0)) / [0.2, 0.1] + 1e-4 * 2**0.5).astype(int) @ [100, 1]
    folds = list(BlockKFold(4, block_size=[0.2, 0.1], random_state=0).split(SITES))
    assert_array_equal(np.sort(np.concatenate([test for _, test in folds])), np.arange(1500))
    for train, test in folds:
        assert not set(cell[train]) & set(cell[test])
        assert len(train) + len(test) == 1500 and 320 < len(test) < 430


def test_no_fold_is_empty_when_one_block_holds_nearly_all():
    X = np.r_[SITES[:200, :1] * 0.1, [[10.0], [20.0], [30.0]]]
    for seed in range(10):
        folds = BlockKFold(4, block_size=1, random_state=seed).split(X)
        assert sorted(len(test) for _, test in folds) == [1, 1, 1, 200]


@pytest.mark.parametrize("Splitter", [BlockKFold, GapKFold])
def test_folds_depend_on_neither_row_order_nor_units(Splitter):
    order = np.random.default_rng(1).permutation(len(SITES))
    frame = pd.DataFrame(SITES[order] * 5000 + 5e6, columns=["x", "y"]).assign(name="well")
    moved = Splitter(coords=["x", "y"], random_state=0).split(frame)
    for (_, test), (_, other) in zip(Splitter(random_state=0).split(SITES), moved, strict=True):
        assert_array_equal(test, np.sort(order[other]))


def test_blocks_on_the_sphere_span_the_date_line():
    X = np.c_[[179.999, -179.999, 0, 90], [10.0] * 4]
    folds = BlockKFold(3, block_size=3000, metric="lonlat", random_state=0).split(X)
    assert [0, 1] in [test.tolist() for _, test in folds]


@pytest.mark.parametrize("place", ["among", "hole", "beside"])
def test_scattered_test_sites_are_as_far_as_the_targets(place):
    X, targets = SITES, np.random.default_rng(1).random((1000, 2))
    if place == "hole":
        X, targets = X[np.abs(X - 0.5).max(axis=1) > 0.15], 0.35 + 0.3 * targets
    elif place == "beside":
        targets = [1.05, 0] + [0.1, 1] * targets
    found = held_out_reach(GapKFold(X_target=targets, random_state=0), X)
    assert_same_distances(found, reach(X, targets))


def test_without_targets_clustered_sites_aim_at_their_hull():
    rng = np.random.default_rng(0)
    X = rng.random((60, 2)).repeat(20, axis=0) + rng.normal(0, 0.003, (1200, 2))
    found = held_out_reach(GapKFold(random_state=0), X)
    assert_same_distances(found, reach(X, rng.uniform(0.1, 0.9, (2000, 2))))


def test_on_a_raster_the_real_gaps_are_shifted():
    cloud = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(60, 80)), 4)
    gaps = cloud > np.quantile(cloud, 0.8)
    X = np.argwhere(~gaps).astype(float)
    for train, test in GapKFold(random_state=0).split(X):
        hidden = np.zeros(gaps.shape, bool)
        hidden[tuple(np.delete(X, train, axis=0).astype(int).T)] = True
        assert not set(train) & set(test) and hidden.sum() > gaps.sum() / 2
        assert any(
            np.array_equal(np.roll(gaps, shift, (0, 1)) & ~gaps, hidden)
            for shift in np.ndindex(gaps.shape)
        )
    found = held_out_reach(GapKFold(random_state=0), X)
    assert_same_distances(found, reach(X, np.argwhere(gaps)))


def test_a_gap_at_the_edge_is_tried_at_the_edge():
    gaps = np.zeros((60, 80), bool)
    gaps[:12, 10:25] = True
    X = np.argwhere(~gaps).astype(float)
    for train, _ in GapKFold(3, random_state=0).split(X):
        assert {0, 59} & set(np.delete(X, train, axis=0)[:, 0])


@pytest.mark.parametrize(
    ("splitter", "message"),
    [
        (BlockKFold(block_size=5), "5 folds of 1 occupied block.*smaller block_size"),
        (BlockKFold(block_size=[1, 2, 3]), "one positive number, or 2"),
        (BlockKFold(1), "n_splits"),
        (GapKFold(2000), "1500 distinct site"),
        (GapKFold(X_target=np.ones((3, 4))), "X_target has 4 column"),
        (GapKFold(metric="haversine"), "'euclidean' or 'lonlat'"),
    ],
)
def test_bad_settings_are_named(splitter, message):
    with pytest.raises(ValueError, match=message):
        list(splitter.split(SITES))


@pytest.mark.parametrize("scorer", [neg_crps_scorer, neg_log_scorer])
def test_scorers_find_the_true_noise_through_a_pipeline(scorer):
    X = SITES[:150]
    y = np.sin(3 * X[:, 0]) + np.random.default_rng(0).normal(0, 0.1, len(X))
    kernels = [Matern(3.0) + WhiteKernel(noise) for noise in (1e-4, 1e-2, 1.0)]
    model = make_pipeline(StandardScaler(), DifferenceFilterGP(optimizer=None))
    grid = {"differencefiltergp__kernel": kernels}
    search = GridSearchCV(model, grid, scoring=scorer, cv=GapKFold(random_state=0)).fit(X, y)
    assert search.best_index_ == 1
    mean, std = search.best_estimator_.predict(X, return_std=True)
    density = stats.norm.logpdf(y, mean, std).mean()
    expected = density if scorer is neg_log_scorer else -crps_score(y, mean, std)
    assert_allclose(scorer(search, X, y), expected)


def test_boxes_are_not_cut_along_covariates():
    X = np.column_stack([SITES, np.random.default_rng(0).random((len(SITES), 3))])
    folds = BlockKFold(3, random_state=0)
    named = pd.DataFrame(X, columns=["easting", "northing", "N", "depth", "slope"])
    for (_, found), (_, expected) in zip(folds.split(named), folds.split(SITES), strict=True):
        np.testing.assert_array_equal(found, expected)
    with pytest.warns(UserWarning, match="all 5 columns of X as coordinates"):
        next(folds.split(X))
