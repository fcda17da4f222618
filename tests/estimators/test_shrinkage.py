"""Collinear covariates, too many of them, and classes with many or rare levels."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.gaussian_process.kernels import WhiteKernel
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

from skcovprec import Cokriging, DifferenceFilterGP, LatentGPClassifier, LatentGPRegressor
from skcovprec.io import load_model, save_model
from skcovprec.kernels import Matern

rng = np.random.default_rng(0)
N = 400
PLACES, LEVEL = rng.random((N, 2)), rng.integers(70, size=N)
FIELD = np.sin(5 * PLACES[:, 0]) + PLACES[:, 1] + rng.normal(0, 0.3, N)
TABLE = pd.DataFrame({"x": PLACES[:, 0], "y": PLACES[:, 1], "farm": [f"f{k}" for k in LEVEL]})
Y = FIELD + rng.normal(0, 1, 70)[LEVEL]
KERNEL = Matern(0.5) + WhiteKernel(0.2)
FIXED = DifferenceFilterGP(KERNEL, coords=[0, 1], optimizer=None)


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize(
    ("full", "reduced"),
    [
        (OneHotEncoder(), OneHotEncoder(drop="first")),
        (SplineTransformer(), SplineTransformer(include_bias=False)),
    ],
)
def test_default_transformers_give_the_map_of_their_full_rank_forms(full, reduced):
    X, maps = np.c_[PLACES, LEVEL % 9], []
    for step in full, reduced:
        columns = make_column_transformer(("passthrough", [0, 1]), (step, [2]), sparse_threshold=0)
        maps.append(make_pipeline(columns, clone(FIXED)).fit(X, Y).predict(X[:9], return_std=True))
    assert_allclose(*maps, atol=1e-8)


def test_many_classes_come_near_the_mixed_model_that_knows_its_variances():
    same = LEVEL[:, None] == LEVEL
    K = 100 + Matern(0.5)(PLACES) + same + 0.09 * np.eye(N)
    best = K[200:, :200] @ np.linalg.solve(K[:200, :200], Y[:200])
    found = DifferenceFilterGP().fit(TABLE[:200], Y[:200]).predict(TABLE[200:])
    assert set(LEVEL[200:]) - set(LEVEL[:200])
    assert rmse(found - Y[200:]) < 1.1 * rmse(best - Y[200:])


def test_rare_classes_leave_honest_errors_when_left_out():
    mean, _ = clone(FIXED).fit(TABLE, Y).loo_predict()
    in_folds = cross_val_predict(FIXED, TABLE, Y, cv=10)
    assert rmse(mean - Y) == pytest.approx(rmse(in_folds - Y), rel=0.1)


def test_an_unseen_class_is_the_average_of_the_others():
    table = TABLE.assign(farm=np.array(list("abc"))[LEVEL % 3])
    gp = clone(FIXED).fit(table, Y)
    shares = table["farm"].value_counts(normalize=True)
    average = sum(share * gp.predict(table[:5].assign(farm=k)) for k, share in shares.items())
    assert_allclose(gp.predict(table[:5].assign(farm="new")), average)


def test_shrinkage_depends_on_neither_the_order_of_rows_nor_units():
    order, gp = rng.permutation(N), clone(FIXED)
    expected = gp.fit(TABLE, Y).predict(TABLE[:9])
    assert_allclose(gp.fit(TABLE.iloc[order], 7 * Y[order]).predict(TABLE[:9]), 7 * expected)


def test_more_covariates_than_rows():
    own = np.random.default_rng(1)
    factor = own.normal(size=N)
    X, y = np.c_[PLACES, factor[:, None] + own.normal(size=(N, 150))], FIELD + factor
    assert rmse(clone(FIXED).fit(X[:100], y[:100]).predict(X[100:]) - y[100:]) < 0.5


def test_the_other_back_ends_shrink_too():
    field = Matern(0.5)
    fits = [
        (LatentGPRegressor(field, family="poisson", optimizer=None), rng.poisson(np.exp(Y))),
        (LatentGPClassifier(field, optimizer=None), np.median(Y) < Y),
        (Cokriging(), np.c_[Y, np.where(LEVEL % 2, np.nan, FIELD)]),
    ]
    for estimator, y in fits:
        found = estimator.fit(TABLE[:120], y[:120]).predict(TABLE[120:]).reshape(N - 120, -1)
        assert np.corrcoef(found[:, 0], (Y - FIELD)[120:])[0, 1] > 0.4


def test_an_older_model_file_keeps_its_classes_as_fixed_effects(tmp_path):
    gp, path = clone(FIXED).fit(TABLE, Y), tmp_path / "model.json"
    save_model(gp, path)
    assert_allclose(load_model(path).fit(TABLE, Y).predict(TABLE), gp.predict(TABLE))
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 2}))
    basis, K = 1.0 * (LEVEL[:, None] == np.unique(LEVEL)), KERNEL(PLACES)
    solved = np.linalg.solve(K, basis)
    trend = basis @ np.linalg.solve(basis.T @ solved, solved.T @ Y)
    expected = trend + Matern(0.5)(PLACES) @ np.linalg.solve(K, Y - trend)
    assert_allclose(clone(load_model(path)).fit(TABLE, Y).predict(TABLE), expected, atol=1e-7)
