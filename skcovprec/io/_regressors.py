"""The regressors that a model file may name. Each is built from its parameters, and fitted anew."""

from importlib import import_module
from typing import Any

_MODULES = {
    "ensemble": (
        *("ExtraTreesRegressor", "GradientBoostingRegressor"),
        *("HistGradientBoostingRegressor", "RandomForestRegressor"),
    ),
    "linear_model": (
        *("BayesianRidge", "ElasticNet", "ElasticNetCV", "HuberRegressor", "Lasso", "LassoCV"),
        *("LinearRegression", "Ridge", "RidgeCV"),
    ),
    "neighbors": ("KNeighborsRegressor",),
    "neural_network": ("MLPRegressor",),
    "svm": ("SVR",),
    "tree": ("DecisionTreeRegressor",),
}


def regressor_class(name: str) -> Any:
    """None if it is not listed."""
    homes = [module for module, names in _MODULES.items() if name in names]
    return getattr(import_module(f"sklearn.{homes[0]}"), name) if homes else None


def changed_parameters(regressor: Any) -> dict[str, Any]:
    """Those that are not the defaults, as scikit-learn adds and removes others."""
    if (kind := type(regressor)) is not regressor_class(kind.__name__):
        raise ValueError(
            f"A model file holds data only, and cannot hold a {kind.__name__}. Use one of "
            "scikit-learn's forests, boosted trees or linear models, or pickle the estimator."
        )
    usual = kind().get_params(deep=False)
    return {k: x for k, x in regressor.get_params(deep=False).items() if repr(x) != repr(usual[k])}
