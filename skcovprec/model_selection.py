"""Cross-validation for spatial data, where a random split flatters every model."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import t
from sklearn.model_selection import BaseCrossValidator
from sklearn.pipeline import Pipeline
from sklearn.utils import check_array, check_scalar
from sklearn.utils.metadata_routing import MetadataRequest

from skcovprec._runtime._seeds import seed_from
from skcovprec._runtime._typing import Floats, Ints
from skcovprec.estimators.auto._target_places import target_coordinates
from skcovprec.estimators.auto._time import with_time_last
from skcovprec.estimators.base._access import fitted_models
from skcovprec.estimators.base._columns import Columns, split_columns
from skcovprec.estimators.base._encoding import date_columns, with_days
from skcovprec.estimators.base._inputs import refuse_masked
from skcovprec.estimators.base._predicting import FieldEstimator
from skcovprec.estimators.latent._access import exposure_keyword, log_densities, predicts_normals
from skcovprec.estimators.latent._regressor import LatentGPRegressor
from skcovprec.geometry._coordinate_names import coordinates_among
from skcovprec.geometry._folds import Fold, block_folds, gap_folds
from skcovprec.geometry._sites import Sites, spatial_order
from skcovprec.geometry._time_folds import space_time_folds, whole_folds
from skcovprec.inference.prediction._crps import CRPS_LEVELS
from skcovprec.inference.prediction._predictive import NORMAL_TAILS
from skcovprec.metrics import crps_score, log_score, quantile_crps_score

__all__ = ["BlockKFold", "GapKFold", "SpaceTimeKFold", "neg_crps_scorer", "neg_log_scorer"]

_Scorer = TypeVar("_Scorer", bound=Callable[..., float])


class _SpatialKFold(BaseCrossValidator):
    n_splits: int
    coords: Any
    metric: str
    random_state: Any
    _knows_time = True

    @abstractmethod
    def _folds(
        self,
        sites: Sites,
        X: Any,
        columns: Columns,
        timed: Columns | None,
        rng: np.random.Generator,
    ) -> list[Fold]:
        """Folds of `sites`, which are the `columns` of `X`, in the order of `timed` if any."""

    def _coords(self, X: Any, names: list[str], width: int) -> Any:
        return self.coords

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return `n_splits`."""
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Ints, Ints]]:
        """Yield the training and test rows of each fold.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Only the coordinates are read, so the other columns may hold anything.
        y, groups : ignored
        """
        check_scalar(self.n_splits, "n_splits", Integral, min_val=2)
        if self.metric not in ("euclidean", "lonlat"):
            raise ValueError(f"metric must be 'euclidean' or 'lonlat', got {self.metric!r}.")
        refuse_masked(X=X)
        names = [name for name in getattr(X, "columns", ()) if isinstance(name, str)]
        table = np.asarray(with_days(X))
        if table.ndim != 2:
            raise ValueError(f"X must have one row per site, got shape {table.shape}.")
        columns = split_columns(
            self._coords(X, names, table.shape[1]), table.shape[1], names or None
        )
        coordinates = check_array(table[:, columns.coordinates], dtype=np.float64, input_name="X")
        timed = with_time_last(X, coordinates, columns, self.metric) if self._knows_time else None
        order = [columns.coordinates.index(j) for j in (timed or columns).coordinates]
        sites = Sites.from_coordinates(coordinates[:, order], self.metric)
        rows = spatial_order(sites.points)
        rng = np.random.default_rng(seed_from(self.random_state))
        for fold in self._folds(sites.take(rows), X, columns, timed, rng):
            yield np.sort(rows[fold.train]), np.sort(rows[fold.test])


class BlockKFold(_SpatialKFold):
    """K-fold cross-validation that holds out whole boxes of space.

    The boxes are dealt at random to folds of about equal size. Each row is tested once.

    Parameters
    ----------
    n_splits : int, default=5
    block_size : float or array-like of shape (n_coordinates,), default=None
        The sides of a box. With `metric="lonlat"`: km, then one for each further coordinate.
        None gives each fold about five boxes.
    coords : list of int or str, default=None
        The columns of `X` that are coordinates. None means all, unless a `DataFrame` has
        covariates beside such columns as x and y: then it means those two, and any dates.
    metric : {"euclidean", "lonlat"}, default="euclidean"
    random_state : int, RandomState instance or None, default=None

    Examples
    --------
    >>> X = np.arange(8.0)[:, None]
    >>> sorted(test.tolist() for _, test in BlockKFold(2, block_size=4).split(X))
    [[0, 1, 2, 3], [4, 5, 6, 7]]
    """

    _knows_time = False  # `block_size` is in the order of the coordinates.

    def __init__(
        self,
        n_splits: int = 5,
        *,
        block_size: ArrayLike | None = None,
        coords: Any = None,
        metric: str = "euclidean",
        random_state: Any = None,
    ) -> None:
        self.n_splits = n_splits
        self.block_size = block_size
        self.coords = coords
        self.metric = metric
        self.random_state = random_state

    def _coords(self, X: Any, names: list[str], width: int) -> Any:
        """Boxes that are cut along covariates too would be random folds in space."""
        sides = np.size(self.block_size)  # type: ignore[arg-type]
        if self.coords is not None or (sides > 1 and sides == width - (self.metric == "lonlat")):
            return self.coords
        if len(names) == width and (named := coordinates_among(names)):
            return sorted({*named, *date_columns(X)})
        if width - len(date_columns(X)) > 3:
            warnings.warn(
                f"BlockKFold takes all {width} columns of X as coordinates. If some are "
                "covariates, its folds are nearly random in space. Give the coordinates as coords.",
                stacklevel=3,
            )
        return None

    def _folds(
        self,
        sites: Sites,
        X: Any,
        columns: Columns,
        timed: Columns | None,
        rng: np.random.Generator,
    ) -> list[Fold]:
        if self.block_size is None:
            return block_folds(sites, self.n_splits, None, rng)
        side, count = np.asarray(self.block_size, float).ravel(), len(columns.coordinates)
        count -= sites.axes.sphere
        if len(side) not in (1, count) or not np.all(side > 0):
            raise ValueError(
                f"block_size must be one positive number, or {count} of them; got {side}."
            )
        side = np.broadcast_to(side, count)
        side = np.r_[side[0], side[0], side] if sites.axes.sphere else side
        return block_folds(sites, self.n_splits, side, rng)


class GapKFold(_SpatialKFold):
    """Cross-validation at the distances from the data at which the map will be made.

    A test site is as far from its fold's training sites as a place to be predicted is from
    all of them. On a grid with gaps, the real gaps are shifted onto observed cells.
    Otherwise boxes are held out, of the size that matches best. Held-out sites at
    distances that the map does not have are neither trained on nor tested. Where a coordinate is a
    time, the folds hold out places, stretches of a record or dates, as the targets call for.

    Parameters
    ----------
    n_splits : int, default=5
    X_target : array-like of shape (m, n_features), default=None
        The places to be predicted, or their coordinates alone. None stands for the gaps of
        a grid, or else the convex hull of the sites.
    coords : list of int or str, default=None
        The columns of `X` that are coordinates. None means all.
    metric : {"euclidean", "lonlat"}, default="euclidean"
    random_state : int, RandomState instance or None, default=None

    Examples
    --------
    >>> X = np.delete(np.arange(100.0), range(40, 50))[:, None]  # One gap of ten cells.
    >>> [len(X) - len(train) for train, _ in GapKFold(3, random_state=0).split(X)]
    [10, 10, 10]
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        X_target: ArrayLike | None = None,
        coords: Any = None,
        metric: str = "euclidean",
        random_state: Any = None,
    ) -> None:
        self.n_splits = n_splits
        self.X_target = X_target
        self.coords = coords
        self.metric = metric
        self.random_state = random_state

    def _folds(
        self,
        sites: Sites,
        X: Any,
        columns: Columns,
        timed: Columns | None,
        rng: np.random.Generator,
    ) -> list[Fold]:
        sites, targets = sites.gridded(), None
        if self.X_target is not None:
            targets = sites.embed(target_coordinates(self.X_target, X, columns, timed))
        return (space_time_folds if timed else gap_folds)(sites, targets, self.n_splits, rng)


class SpaceTimeKFold(_SpatialKFold):
    """K-fold cross-validation that holds out whole stations, or whole times.

    Each row is tested once. With as many splits as stations, each is left out by itself.

    Parameters
    ----------
    n_splits : int, default=5
    leave_out : {"stations", "times", "periods"}, default="stations"
        Stations and times are dealt to the folds at random. Periods are runs of times.
    coords : list of int or str, default=None
        The columns of `X` that are coordinates. None means all. The time is the one that holds
        dates or is named as a time, or else the last. Rows that share the others are a station.
    metric : {"euclidean", "lonlat"}, default="euclidean"
    random_state : int, RandomState instance or None, default=None

    Examples
    --------
    >>> X = [[x, 0, day] for x in (3, 8) for day in range(4)]
    >>> sorted(test.tolist() for _, test in SpaceTimeKFold(2).split(X))
    [[0, 1, 2, 3], [4, 5, 6, 7]]
    >>> [test.tolist() for _, test in SpaceTimeKFold(2, leave_out="periods").split(X)]
    [[0, 1, 4, 5], [2, 3, 6, 7]]
    """

    def __init__(
        self,
        n_splits: int = 5,
        *,
        leave_out: str = "stations",
        coords: Any = None,
        metric: str = "euclidean",
        random_state: Any = None,
    ) -> None:
        self.n_splits = n_splits
        self.leave_out = leave_out
        self.coords = coords
        self.metric = metric
        self.random_state = random_state

    def _folds(
        self,
        sites: Sites,
        X: Any,
        columns: Columns,
        timed: Columns | None,
        rng: np.random.Generator,
    ) -> list[Fold]:
        if self.leave_out not in ("stations", "times", "periods"):
            raise ValueError(
                f"leave_out must be 'stations', 'times' or 'periods', got {self.leave_out!r}."
            )
        if len(columns.coordinates) < 2 + sites.axes.sphere:
            raise ValueError("SpaceTimeKFold needs the coordinates of a place, and a time.")
        return whole_folds(sites, self.leave_out, self.n_splits, rng)


def _innermost(estimator: Any, X: Any) -> tuple[Any, Any]:
    """The estimator inside any pipelines and searches, and `X` as that sees it."""
    while True:
        if isinstance(estimator, Pipeline):
            X = estimator[:-1].transform(X) if len(estimator) > 1 else X
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            return estimator, X


def _predictions(estimator: Any, X: Any, y: ArrayLike) -> tuple[Floats, Floats]:
    """Mean and `std` in the shape of `y`."""
    mean, std = estimator.predict(X, return_std=True)
    return mean.reshape(np.shape(y)), std.reshape(np.shape(y))


def _takes_exposure(scorer: _Scorer) -> _Scorer:
    """Let scikit-learn's metadata routing pass `exposure` to it, where there is one."""

    def get_metadata_routing() -> MetadataRequest:
        request = MetadataRequest(owner=scorer.__name__)
        request.score.add_request(param="exposure", alias=True)
        return request

    vars(scorer)["get_metadata_routing"] = get_metadata_routing
    return scorer


@_takes_exposure
def neg_crps_scorer(
    estimator: Any, X: Any, y: ArrayLike, exposure: ArrayLike | None = None
) -> float:
    """Minus the CRPS of an estimator's predictive distributions. Pass it as `scoring=`.

    Parameters
    ----------
    estimator : fitted estimator
        One whose `predict` takes `return_std`, or a `Pipeline` that ends in one.
    X : array-like of shape (n_samples, n_features)
    y : array-like of shape (n_samples,) or (n_samples, n_replicates)
    exposure : float or array-like of shape (n_samples,), default=None
        For a `LatentGPRegressor`. Metadata routing passes it on.
    """
    estimator, X = _innermost(estimator, X)
    given = exposure_keyword(estimator, exposure)
    if predicts_normals(estimator):
        return -crps_score(y, *_predictions(estimator, X, y))
    quantiles = estimator.predict_quantiles(X, CRPS_LEVELS, **given).reshape(*np.shape(y), -1)
    return -quantile_crps_score(y, quantiles, CRPS_LEVELS)


@_takes_exposure
def neg_log_scorer(
    estimator: Any, X: Any, y: ArrayLike, exposure: ArrayLike | None = None
) -> float:
    """The mean log density of `y`, which is minus the log score. Pass it as `scoring=`.

    Parameters
    ----------
    estimator : fitted estimator
        One whose `predict` takes `return_std`, or a `Pipeline` that ends in one. It may have a
        family, but no warp or bounds.
    X : array-like of shape (n_samples, n_features)
    y : array-like of shape (n_samples,) or (n_samples, n_replicates)
    exposure : float or array-like of shape (n_samples,), default=None
        For a `LatentGPRegressor`. Metadata routing passes it on.
    """
    estimator, X = _innermost(estimator, X)
    exposure_keyword(estimator, exposure)
    if isinstance(estimator, LatentGPRegressor):
        return float(log_densities(estimator, X, y, exposure).mean())
    models = fitted_models(estimator) if isinstance(estimator, FieldEstimator) else []
    if any(model.warp for model in models):
        raise ValueError(
            "The log score is not given under a warp or bounds, where one value may have a chance "
            "of its own. With those, use neg_crps_scorer."
        )
    mean, std = _predictions(estimator, X, y)
    normal = -log_score(y, mean, std)  # It checks the arrays too.
    tails = [model.scale.tails if model.scale else NORMAL_TAILS for model in models]
    if all(x == NORMAL_TAILS for x in tails):
        return normal
    df, widths = np.array([(x.df, x.scores(np.array(0.975))) for x in tails]).T
    return float(np.mean(t.logpdf(y, df, mean, std * widths / t.ppf(0.975, df))))
