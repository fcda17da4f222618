"""A fitted model as JSON. Reading one builds only the classes listed here."""

import json
import math
import re
from dataclasses import dataclass
from inspect import signature
from numbers import Integral, Number, Real
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as sk
from sklearn.utils.validation import check_is_fitted

import skcovprec
from skcovprec import kernels
from skcovprec._runtime._terms import option
from skcovprec.estimators.base._access import (
    check_parameters,
    fitted_model,
    storable_class,
    stored_parameters,
    with_fixed_effects,
)
from skcovprec.estimators.base._several_inputs import check_sills, one_for_each
from skcovprec.estimators.learned._estimator import TERMS, RegressionKriging
from skcovprec.inference.cokriging._structures import given_structures
from skcovprec.inference.data._dataset import AS_IN_0_2
from skcovprec.io._paths import PathLike, atomic, readable
from skcovprec.io._regressors import changed_parameters, regressor_class

FORMAT, FORMAT_VERSION = "skcovprec-model", 3
# The parameters that each format added, with the values that an older file stands for.
_ADDED: dict[int, dict[str, Any]] = {
    2: {"error_bars": "model", "warp": None, "outliers": "keep", "copies": "keep"},
    3: {"bounds": None, "level": "free"},
}
# A sum of a hundred kernels fits within all three, and the worst file takes some 20 MB to read.
_MOST_BYTES, _MOST_VALUES, _MOST_LEVELS = 2**22, 100_000, 220
_LONGEST_REASON = 300  # In characters. An error may quote what the file holds.
# Anything else is skipped. A string runs to the end of the file if it is not closed.
_STRING_OR_MARK = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[\[\]{},]', re.DOTALL)
_SCIKIT_LEARN = (
    *("CompoundKernel", "ConstantKernel", "DotProduct", "ExpSineSquared", "Exponentiation"),
    *("Matern", "PairwiseKernel", "Product", "RBF", "RationalQuadratic", "Sum", "WhiteKernel"),
)
_KERNELS = {f"sklearn.{name}": getattr(sk, name) for name in _SCIKIT_LEARN} | {
    f"skcovprec.{name}": getattr(kernels, name) for name in kernels.__all__
}
# They say how a fit runs or what it starts from, and are no part of its result.
_NOT_STORED = {"optimizer", "n_jobs", "verbose", "priors"}
_SIGNS_OF_DAMAGE = (
    *(ValueError, TypeError, AttributeError),
    *(LookupError, ArithmeticError, RecursionError),
)


@dataclass(frozen=True)
class Model:
    """An estimator that keeps its kernel, the columns it was fitted to, and `--log`.

    `classes` are those of the covariates that held classes. `values` name the variables of a
    `Cokriging`, and `exposure` a family's column of exposures. `censored` says whether some of the
    values were limits. With `log_as_warp`, the logarithms were the estimator's own warp.
    """

    estimator: Any
    coords: list[str]
    covariates: list[str]
    log: bool
    classes: list[str]
    values: list[str]
    exposure: str | None = None
    censored: bool = False
    log_as_warp: bool = False


def _encode(value: Any) -> Any:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else {"float": str(float(value))}
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, np.ndarray):
        items = value.tolist()
        return {"array": _encode(items)} if _only_numbers(items) else _encode(items)
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value))}
    if isinstance(value, list | range):
        return [_encode(item) for item in value]
    if isinstance(value, dict):
        return {"dict": {str(key): _encode(item) for key, item in value.items()}}
    for name, kind in _KERNELS.items():
        if type(value) is kind:
            return {"kernel": name, "parameters": _encode(value.get_params(deep=False))["dict"]}
    raise ValueError(
        f"A model file holds data only, and cannot hold a {type(value).__name__}. Use the "
        "kernels of skcovprec and scikit-learn, or pickle the estimator."
    )


def _only_numbers(value: Any) -> bool:
    return all(map(_only_numbers, value)) if isinstance(value, list) else isinstance(value, Number)


def _decode(value: Any) -> Any:
    match value:
        case list():
            return [_decode(item) for item in value]
        case {"kernel": str(name), "parameters": dict(parameters)}:
            if name not in _KERNELS:
                raise ValueError(f"{name!r} is not a kernel that a model file may name")
            return _KERNELS[name](**_decode({"dict": parameters}))
        case {"dict": dict(items)}:
            return {key: _decode(item) for key, item in items.items()}
        case {"tuple": list(items)}:
            return tuple(_decode(items))
        case {"array": items}:
            # NumPy would pad every string to the length of the longest.
            if not _only_numbers(numbers := _decode(items)):
                raise ValueError("an array holds something other than numbers")
            return np.array(numbers)
        case {"complex": [real, imaginary]}:
            return complex(real, imaginary)
        case {"float": str(text)}:
            return float(text)
        case dict():
            raise ValueError(f"an entry with the keys {list(value)} has no meaning")
    return value


def _added_after(version: int) -> dict[str, Any]:
    return {k: v for number, added in _ADDED.items() if number > version for k, v in added.items()}


def _settled(estimator: Any) -> dict[str, Any]:
    """The parameters, with what the fit chose in place of what it started from."""
    parameters = stored_parameters(estimator)
    if hasattr(parameters["coords"], "tolist"):
        parameters["coords"] = parameters["coords"].tolist()
    if not isinstance(parameters["solver"], str):
        parameters["solver"] = "auto"
    if not isinstance(parameters["random_state"], Integral):
        parameters["random_state"] = None
    return {name: value for name, value in parameters.items() if name not in _NOT_STORED}


def frozen(fitted: Any) -> Any:
    """An unfitted estimator that keeps the model of `fitted`, as one from a file does."""
    fitted = getattr(fitted, "best_estimator_", fitted)
    return type(fitted)(**_settled(fitted), optimizer=None, n_jobs=fitted.n_jobs)


def _learned_entry(fitted: RegressionKriging) -> dict[str, Any]:
    """What a `RegressionKriging` has beside its kriging."""
    return {
        "regressor": type(fitted.regressor_).__name__,
        "parameters": _encode(changed_parameters(fitted.regressor_))["dict"],
        "terms": list(fitted.terms_),
    }


def _with_learned_mean(kriging: Any, entry: dict[str, Any]) -> RegressionKriging:
    if (kind := regressor_class(entry["regressor"])) is None:
        raise ValueError(f"{entry['regressor']!r} is not a regressor that a model file may name")
    if not set(terms := tuple(entry["terms"])) <= set(TERMS):
        raise ValueError(f"its terms are not among {TERMS}")
    shared = {name: getattr(kriging, name) for name in ("coords", "metric", "random_state")}
    regressor = kind(**_decode({"dict": entry["parameters"]}))
    check_parameters(regressor)
    check_parameters(estimator := RegressionKriging(regressor, kriging, terms=terms, **shared))
    return estimator


def write_model(
    estimator: Any, path: PathLike, log: bool, exposure: str | None = None, censored: bool = False
) -> None:
    """`log` records that the model is one of logarithms. The others are as in `Model`."""
    check_is_fitted(whole := estimator)
    if learned := isinstance(whole, RegressionKriging):
        estimator = whole.estimator_
    estimator = getattr(estimator, "best_estimator_", estimator)
    name = type(estimator).__name__
    if type(estimator) is not storable_class(name):
        raise ValueError(f"A model file holds one of skcovprec's estimators, not a {name}.")
    columns, parameters = fitted_model(whole).columns, _settled(estimator)
    classes = [str(columns.names[j]) for j in fitted_model(whole).encoding.classes]
    if learned:
        parameters["coords"] = columns.coordinates
    # The oldest format that can hold it is written, so that older releases open it too.
    version = 2 if classes else 1
    if as_warp := log and parameters.get("warp") == "log":  # `load_model` promises logarithms.
        parameters["warp"] = None
    for number, added in _ADDED.items():
        if any(parameters.get(key, old) != old for key, old in added.items()):
            version = number
    if any(parameters.get(key, "keep") != "keep" for key in AS_IN_0_2):
        version = 3  # In format 2 they stand for older rules.
    if fitted_model(estimator).encoding.shrinkage:
        version = 3  # Before it, every covariate was a fixed effect.
    parameters = {k: v for k, v in parameters.items() if k not in _added_after(version)}
    document = {
        "format": FORMAT,
        "format_version": 3 if exposure or censored or learned else version,
        "written_by": f"skcovprec {skcovprec.__version__}",
        "coords": [str(columns.names[j]) for j in columns.coordinates],
        "covariates": [str(columns.names[j]) for j in columns.covariates],
        **({"classes": classes} if classes else {}),
        **({"values": estimator.variable_names_} if name == "Cokriging" else {}),
        **({"exposure": exposure} if exposure else {}),
        **({"censored": True} if censored else {}),
        "log": log,
        **({"log_as_warp": True} if as_warp else {}),
        **({"learned": _learned_entry(whole)} if learned else {}),
        "estimator": name,
        "parameters": _encode(parameters)["dict"],
    }
    raw = (json.dumps(document, indent=1, allow_nan=False) + "\n").encode()
    try:
        _parse(raw, "it")
    except ValueError as error:
        raise ValueError(f"The model is not saved, because it would not open: {error}") from None
    with atomic(path) as scratch:
        scratch.write_bytes(raw)


def _model(document: Any) -> Model:
    match document:
        case {
            "estimator": str(name),
            "parameters": dict(stored),
            "coords": list(coords),
            "covariates": list(covariates),
            "log": bool(log),
        }:
            if (kind := storable_class(name)) is None:
                raise ValueError(f"{name!r} is not an estimator that a model file may name")
            parameters = _decode({"dict": {k: stored[k] for k in stored.keys() - _NOT_STORED}})
            implied = _added_after(document["format_version"])
            takes = signature(kind).parameters
            parameters = {k: v for k, v in implied.items() if k in takes} | parameters
            if document["format_version"] == 2:
                parameters |= {
                    k: v for k, v in AS_IN_0_2.items() if parameters.get(k, "keep") != "keep"
                }
            if log and parameters.get("warp") is not None:
                raise ValueError("it has both log and a warp")
            estimator = kind(**parameters, optimizer=None)
            check_parameters(estimator)
            if covariates and document["format_version"] < 3:
                with_fixed_effects(estimator)
            with np.errstate(all="ignore"):
                each = (
                    estimator.kernel if isinstance(estimator.kernel, list) else [estimator.kernel]
                )
                if any(np.isnan(kernel.theta).any() for kernel in each):
                    raise ValueError("its kernel has a negative or missing parameter")
            classes = list(map(str, document.get("classes", ())))
            values = list(map(str, document["values"])) if name == "Cokriging" else []
            if name == "Cokriging":
                one_for_each(estimator.warp, values)
                structures = given_structures(estimator.kernel)
                if check_sills(estimator.coregionalization, structures, len(values)) is None:
                    raise ValueError("it has no coregionalization")
            if "learned" in document:
                estimator = _with_learned_mean(estimator, document["learned"])
            axes, others = list(map(str, coords)), list(map(str, covariates))
            exposure, censored = str(document.get("exposure") or ""), bool(document.get("censored"))
            marks = exposure or None, censored, bool(log and document.get("log_as_warp"))
            return Model(estimator, axes, others, log, classes, values, *marks)
    raise ValueError("it needs the entries estimator, parameters, coords, covariates and log")


def _text_within_limits(raw: bytes) -> str:
    """Decode JSON, and measure it without building any of its values."""
    if len(raw) > _MOST_BYTES:
        raise ValueError(f"it is over the limit of {_MOST_BYTES // 2**20} MiB")
    text, n_values, level = raw.decode(json.detect_encoding(raw)), 1, 0
    for token in _STRING_OR_MARK.finditer(text):
        mark = text[token.start()]
        n_values += mark in "[{,"
        level += (mark in "[{") - (mark in "]}")
        if n_values > _MOST_VALUES:
            raise ValueError(f"it is over the limit of {_MOST_VALUES:,} values")
        if level > _MOST_LEVELS:
            raise ValueError(f"it is over the limit of {_MOST_LEVELS} levels of nesting")
    return text


def _reason(error: Exception) -> str:
    text = str(error).rstrip(".")
    return text[:_LONGEST_REASON] + ("..." if len(text) > _LONGEST_REASON else ".")


def _parse(raw: bytes, name: str) -> Model:
    """The model in these bytes. Errors call them `name`."""
    try:
        document = json.loads(_text_within_limits(raw))
    except ValueError as error:
        raise ValueError(f"{name} is not a model file, which is JSON: {_reason(error)}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{name} is not a model file. Write one with {option('save_model')}.")
    if (version := document.get("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{name} has format_version {version!r:.20}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade skcovprec."
        )
    try:
        return _model(document)
    except _SIGNS_OF_DAMAGE as error:
        raise ValueError(f"{name} is a damaged model file: {_reason(error)}") from None


def read_model(path: PathLike) -> Model:
    path = readable(path)
    with path.open("rb") as file:
        return _parse(file.read(_MOST_BYTES + 1), str(path))


def save_model(estimator: Any, path: PathLike) -> None:
    """Store a fitted estimator's kernel and settings as JSON, atomically. The data are not stored.

    Unlike a pickle, the file opens in every later release, and cannot run code.

    Parameters
    ----------
    estimator : fitted estimator of skcovprec
        Of an `AutoKriging`, the winner is stored. Of a Markov chain, the posterior mean. Of a
        `LatentGPRegressor`, the family's parameters too, and of a `Cokriging` the matrices. Of a
        `RegressionKriging`, the terms that it kept and its regressor's parameters.
    path : path-like

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> from skcovprec import DifferenceFilterGP
    >>> X = np.random.default_rng(0).random((150, 2))
    >>> gp = DifferenceFilterGP().fit(X, np.sin(6 * X[:, 0]))
    >>> with TemporaryDirectory() as folder:
    ...     save_model(gp, Path(folder, "model.json"))
    ...     load_model(Path(folder, "model.json")).kernel == gp.kernel_
    True
    """
    write_model(estimator, path, log=False)


def load_model(path: PathLike) -> Any:
    """Read a file of `save_model` or `--save-model`.

    A file of more than 4 MiB, 100,000 values or 220 levels of nesting is refused.

    Parameters
    ----------
    path : path-like

    Returns
    -------
    estimator
        It has the stored kernel and `optimizer=None`, so `fit` conditions on the data, old or
        new, and estimates only the trend. A model of `--log` is for the logarithms of `y`.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> from skcovprec import DifferenceFilterGP
    >>> X, y = [[0.0], [1.0], [3.0]], [1.0, 2.0, 0.0]
    >>> with TemporaryDirectory() as folder:
    ...     gp = DifferenceFilterGP(kernels.Matern(2.0), optimizer=None).fit(X, y)
    ...     save_model(gp, Path(folder, "model.json"))
    ...     load_model(Path(folder, "model.json")).fit(X, y).kernel_
    Matern(length_scale=2, nu=1.5)
    """
    return read_model(path).estimator
