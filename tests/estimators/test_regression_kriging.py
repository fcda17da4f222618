"""A learned mean, its correction from the neighbours, and the choice between them."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.gaussian_process.kernels import WhiteKernel
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

from benchmarks.learned_mean import TARGETS, scores
from skcovprec import AutoKriging, DifferenceFilterGP, RegressionKriging, suggest_sites
from skcovprec.io import load_model, save_model
from skcovprec.kernels import Matern
from skcovprec.metrics import coverage_score, crps_score
from skcovprec.plot import CovariateDisplay

rng = np.random.default_rng(0)
N = 1600
X = pd.DataFrame(rng.random((N, 4)), columns=["x", "y", "depth", "noise"])
X["soil"] = np.array(["clay", "peat", "sand"])[rng.integers(3, size=N)]
FIELD = (np.sin(6 * X["x"]) * np.cos(4 * X["y"])).to_numpy() + rng.normal(0, 0.2, N)
Y = FIELD + (2.0 * (abs(X["depth"] - 0.5) < 0.25) + (X["soil"] == "peat")).to_numpy()
NEW, TRUTH = X[1000:], Y[1000:]
FIXED = DifferenceFilterGP(0.3 * Matern(0.4) + WhiteKernel(0.06), optimizer=None)
TREES = ExtraTreesRegressor(12, min_samples_leaf=3)
QUICK = RegressionKriging(TREES, FIXED, coords=["x", "y"])


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.fixture(scope="module")
def small():
    return clone(QUICK).fit(X[:300], Y[:300])


@pytest.fixture(scope="module")
def corrected():
    """The effect of depth changes its sign from west to east, which no additive model follows."""
    y = FIELD + (3 * (X["depth"] - 0.5) * np.sign(X["x"] - 0.5)).to_numpy()
    kriging = DifferenceFilterGP(0.3 * Matern(0.4) + WhiteKernel(0.8), optimizer=None)
    forest = clone(TREES).set_params(n_estimators=40)
    return clone(QUICK).set_params(regressor=forest, estimator=kriging).fit(X[:700], y[:700]), y


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([RegressionKriging(TREES, DifferenceFilterGP())])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_the_map_is_universal_kriging_about_the_regressor():
    """A stump finds the same step in every fold, so the dense model knows its covariate."""
    table, y = (
        X[["x", "y"]].assign(peat=1.0 * (X["soil"] == "peat")),
        FIELD + 3 * (X["soil"] == "peat"),
    )
    y = y.to_numpy()
    model = clone(QUICK).set_params(regressor=DecisionTreeRegressor(max_depth=1), terms=["learned"])
    found = model.fit(table[:300], y[:300]).predict(table[1000:], return_std=True)
    expected = clone(FIXED).set_params(coords=[0, 1]).fit(table[:300], y[:300])
    assert_allclose(found, expected.predict(table[1000:], return_std=True), atol=0.08)


@pytest.mark.slow
def test_a_regressor_that_memorises_does_not_narrow_the_error_bars():
    model = RegressionKriging(DecisionTreeRegressor(), DifferenceFilterGP(), coords=["x", "y"])
    mean, std = model.fit(X[:400], Y[:400]).predict(NEW, return_std=True)
    assert "learned" in model.terms_ and coverage_score(TRUTH, mean, std) > 0.92


def test_a_bent_effect_is_learnt_and_reported(small):
    assert rmse(small.predict(NEW) - TRUTH) < 0.45
    shares = dict(zip(X, small.feature_importances_, strict=True))
    assert shares["depth"] > shares["soil"] > 5 * shares["noise"] and shares["x"] == 0
    assert "higher at peat" in small.summary()
    curve = CovariateDisplay.from_estimator(small).curves[0]
    assert curve.name == "depth" and np.ptp(curve.mean) == pytest.approx(2, abs=0.4)


@pytest.mark.slow
def test_covariates_of_pure_noise_leave_plain_kriging():
    model = RegressionKriging(TREES, coords=["x", "y"]).fit(X[:150], FIELD[:150])
    plain = AutoKriging().fit(X[["x", "y"]][:150], FIELD[:150])
    assert model.terms_ == () and "plain kriging" in model.summary()
    assert_allclose(model.predict(NEW, True), plain.predict(NEW[["x", "y"]], True), rtol=1e-6)


@pytest.mark.slow
def test_the_correction_helps_and_its_error_bars_hold(corrected):
    model, y = corrected
    mean, std = model.predict(NEW, return_std=True)
    plain = clone(model).set_params(terms=["linear"]).fit(X[:700], y[:700]).predict(NEW)
    assert "neighbors" in model.terms_ and rmse(mean - y[1000:]) < 0.7 * rmse(plain - y[1000:])
    assert 0.92 < coverage_score(y[1000:], mean, std) < 0.99
    assert 0.93 < coverage_score(y[:700], *model.loo_predict()) < 0.97
    assert_allclose(model.predict(NEW[5:6]), mean[5:6])
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(NEW), mean)


@pytest.mark.slow
def test_every_kind_of_prediction_has_the_correction(corrected):
    model, places = corrected[0], NEW[:20]
    mean, std = model.predict(places, return_std=True)
    draws = model.sample_y(places, 4000)
    assert_allclose(draws.mean(axis=1), mean, atol=0.05)
    assert_allclose(draws.std(axis=1), std, rtol=0.06)
    assert_allclose(model.predict(places, return_cov=True)[1].diagonal(), std**2)
    assert_allclose(model.predict_quantiles(places, [0.975])[:, 0], mean + 1.96 * std, atol=1e-3)
    assert_allclose(model.predict(places, include_noise=False), mean)
    assert model.predict_zones(places, np.zeros(20))["mean"] == pytest.approx(mean.mean())
    assert np.isfinite(model.predict_block(places, 0.05, return_std=True)).all()
    assert len(suggest_sites(model, places, 2)) == 2


@pytest.mark.slow
def test_ground_without_samples_gets_error_bars_that_hold():
    def hidden(table):
        return (table["x"] // 0.25 + table["y"] // 0.25) % 2 == 1

    seen, gaps = X[~hidden(X)], X[hidden(X)]
    model = RegressionKriging(coords=["x", "y"]).fit(seen, Y[seen.index], X_target=gaps)
    linear = AutoKriging(coords=["x", "y"]).fit(seen, Y[seen.index], X_target=gaps)
    ours, theirs = (x.predict(gaps, return_std=True) for x in (model, linear))
    assert coverage_score(Y[gaps.index], *ours) > 0.91
    assert crps_score(Y[gaps.index], *ours) < 0.5 * crps_score(Y[gaps.index], *theirs)


def test_gaps_and_unseen_classes_in_covariates():
    holed = X.assign(
        depth=X["depth"].mask(X.index % 20 == 0), soil=X["soil"].mask(X.index % 17 == 0)
    )
    model = clone(QUICK).fit(holed[:300], Y[:300])
    assert rmse(model.predict(holed[1000:]) - TRUTH) < 0.6
    assert np.isfinite(model.predict(NEW.assign(soil="ice", noise=np.nan))).all()
    with pytest.raises(ValueError, match="NaN in the coordinate 'y', in row 0"):
        model.predict(NEW.assign(y=np.nan))


def test_places_outside_the_covariates_are_marked(small):
    assert small.outside(NEW).mean() < 0.03
    assert (
        small.outside(NEW.assign(depth=1.3)).all() and small.outside(NEW.assign(soil="ice")).all()
    )


def test_warps_and_bounds():
    model = clone(QUICK).set_params(warp="log").fit(X[:300], np.exp(Y[:300]))
    assert rmse(np.log(model.predict_quantiles(NEW, [0.5])[:, 0]) - TRUTH) < 0.45
    model = clone(QUICK).set_params(bounds=(0, 2.5)).fit(X[:300], Y[:300].clip(0, 2.5))
    draws = model.sample_y(NEW[:50], 20)
    assert (draws.min(), draws.max()) == (0, 2.5)


def test_the_order_of_rows_does_not_matter(small):
    order = np.random.default_rng(1).permutation(300)
    assert_allclose(clone(QUICK).fit(X.iloc[order], Y[order]).predict(NEW), small.predict(NEW))


@pytest.mark.slow
def test_dates_as_a_coordinate_survive_a_model_file(tmp_path):
    station, day = np.divmod(np.arange(600), 15)
    table = X[["x", "y"]].iloc[station].assign(depth=X["depth"].to_numpy()[:600])
    table.insert(0, "date", pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D"))
    y = FIELD[station] + np.sin(day / 2) + np.cos(6 * table["depth"].to_numpy()) + FIELD[:600] / 9
    model = RegressionKriging(TREES, coords=["date", "x", "y"]).fit(table[:540], y[:540])
    assert rmse(model.predict(table[540:]) - y[540:]) < 0.5
    save_model(model, tmp_path / "model.json")
    again = load_model(tmp_path / "model.json").fit(table[:540], y[:540])
    assert_allclose(again.predict(table[540:]), model.predict(table[540:]), atol=1e-4)


def test_a_model_file_gives_the_same_map_and_names_no_other_class(small, tmp_path):
    save_model(small, path := tmp_path / "model.json")
    again = load_model(path).fit(X[:300], Y[:300])
    assert_array_equal(again.terms_, small.terms_)
    assert_allclose(again.predict(NEW, True), small.predict(NEW, True))
    document = json.loads(path.read_text())
    document["learned"]["regressor"] = "Pipeline"
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="not a regressor that a model file may name"):
        load_model(path)
    model = clone(QUICK).set_params(regressor=make_pipeline(SplineTransformer(), Ridge()))
    with pytest.raises(ValueError, match="cannot hold a Pipeline"):
        save_model(model.fit(X[:100], Y[:100]), path)


def test_grid_search_reaches_the_regressor():
    model = clone(QUICK).set_params(regressor=DecisionTreeRegressor())
    search = GridSearchCV(model, {"regressor__max_depth": [1, 3]}, cv=2).fit(X[:300], Y[:300])
    assert search.best_params_ == {"regressor__max_depth": 3}


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "case",
    [
        *("california", "lucas_inter", "croatia"),
        pytest.param("lucas_by_year", marks=pytest.mark.xfail(reason="The RMSE is 0.269.")),
        pytest.param("berne", marks=pytest.mark.xfail(reason="0.534, and 91.5% are covered.")),
    ],
)
def test_the_published_results_are_beaten(case, shared_data):
    error, _, coverage, _ = scores(case)
    assert error <= TARGETS[case] and 0.93 <= coverage <= 0.97


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("cases", "most"),
    [(["jason3", "babbitt", "baja"], 0.95), (["noise"], 1.01), (["lucas_extra"], 1)],
)
def test_the_crps_beside_that_of_plain_kriging(cases, most, shared_data):
    assert np.mean([scores(case)[1] / scores(case, AutoKriging)[1] for case in cases]) <= most
