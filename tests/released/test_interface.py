"""A program written against an earlier release keeps working.

Each record is what this file printed when it was run as a script with that release on the
path. It is never edited. Names, optional parameters, flags and choices may be added.
"""

import argparse
import inspect
import json
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import WhiteKernel

import skcovprec
from skcovprec.cli._options import parser
from skcovprec.kernels import Matern

RECORDS = {"0.1.0": "interface.json", "0.2.0": "0.2.0/interface.json"}  # 68d7108 and 713409b.
RELEASED = {
    release: json.loads((Path(__file__).parent / record).read_text(encoding="utf-8"))
    for release, record in RECORDS.items()
    if __name__ != "__main__"
}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
REQUIRED = "required"
SPECIAL_METHODS = ("__call__", "__matmul__", "__len__", "__iter__", "__getitem__")

KERNEL = 1.0 * Matern(3.0, nu=1.0) + WhiteKernel(0.01)
FITS = {
    "AutoKriging": lambda: skcovprec.AutoKriging([KERNEL], random_state=0),
    "DifferenceFilterGP": lambda: skcovprec.DifferenceFilterGP(KERNEL),
    "TaperedMLE": lambda: skcovprec.TaperedMLE(KERNEL),
    "TaylorMaternGMRF": lambda: skcovprec.TaylorMaternGMRF(KERNEL),
    "CirculantEmbeddingGP": lambda: skcovprec.CirculantEmbeddingGP(KERNEL, random_state=0),
    "CirculantEmbeddingGP, mcmc": lambda: skcovprec.CirculantEmbeddingGP(
        KERNEL, method="mcmc", n_draws=20, n_chains=2, random_state=0
    ),
    "AutoKriging, warped": lambda: skcovprec.AutoKriging([KERNEL], warp="boxcox", random_state=0),
    "DifferenceFilterGP, treated": lambda: skcovprec.DifferenceFilterGP(
        KERNEL, warp="normal-score", error_bars="local", outliers="downweight", copies="merge"
    ),
    "DifferenceFilterGP, nearest": lambda: skcovprec.DifferenceFilterGP(KERNEL, kriging="nearest"),
    "LocalKriging": lambda: skcovprec.LocalKriging(random_state=0),
    "LatentGPRegressor": lambda: skcovprec.LatentGPRegressor(family="gamma", random_state=0),
    "LatentGPClassifier": lambda: skcovprec.LatentGPClassifier(random_state=0),
    "Cokriging": lambda: skcovprec.Cokriging(random_state=0),
}
ESTIMATOR_NAMES = (
    *("AutoKriging", "DifferenceFilterGP", "TaperedMLE", "TaylorMaternGMRF"),
    *("CirculantEmbeddingGP", "LocalKriging"),
)


def parameters_of(function):
    """Each parameter as "name kind default"."""
    return [
        f"{p.name} {p.kind.name} {REQUIRED if p.default is p.empty else repr(p.default)}"
        for p in inspect.signature(function).parameters.values()
    ]


def fields_of(kind):
    return getattr(kind, "__dataclass_fields__", ())


def members_of(kind):
    """What a class adds to those of other libraries: methods, properties and fields."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("skcovprec")]
    names = {name for base in own for name in vars(base)}.union(fields_of(kind))
    names = {name for name in names if not name.endswith("_request")}  # scikit-learn adds these.
    return sorted(name for name in names if name in SPECIAL_METHODS or name[0] != "_")


def public_names(module):
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from public_names(value)
            continue
        yield path, value
        for member in members_of(value) if inspect.isclass(value) else ():
            yield f"{path}:{member}", getattr(value, member, None)


def signature_of(value):
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    return parameters_of(value) if callable(value) and not is_error else None


def look_up(path):
    """The object at "module.name" or "module.Class:member". A field has none."""
    path, _, member = path.partition(":")
    home, _, name = path.rpartition(".")
    module = import_module(home)
    assert name in module.__all__
    value = getattr(module, name)
    if not member:
        return value
    assert hasattr(value, member) or member in fields_of(value)
    return getattr(value, member, None)


def flags():
    top = parser()
    (commands,) = (a for a in top._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{name} {flag}": {
            "takes": "nothing" if action.nargs == 0 else "a value",
            "repeats": isinstance(action, argparse._AppendAction),
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for name, command in {"skcovprec": top, **commands.choices}.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def fitted(case):
    rng = np.random.default_rng(0)
    X = np.argwhere(rng.random((9, 9)) < 0.8) * 1.0
    y = np.sin(X[:, 0] / 2) + np.cos(X[:, 1] / 3) + rng.normal(0, 0.1, len(X))
    values = {
        "AutoKriging, warped": np.exp(y),
        "LatentGPRegressor": np.exp(y),
        "LatentGPClassifier": y > np.median(y),
        "Cokriging": np.c_[y, y + rng.normal(0, 0.3, len(X))],
    }
    return FITS[case]().fit(X, values.get(case, y))


def fitted_attributes(estimator):
    names = (name for name in dir(estimator) if name[0] != "_" and name[-1] == "_")
    return [name for name in names if hasattr(estimator, name)]


def incompatibilities(released, current):
    """The ways in which a call that suited the released parameters could now go wrong."""
    old, new = ([entry.split(" ", 2) for entry in entries] for entries in (released, current))
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = now.pop(name)
        if new_kind != kind and (kind.startswith("VAR") or new_kind != "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is of another kind"
        if kind in POSITIONAL and new_place != place:
            yield f"{name} has moved"
        if default not in (REQUIRED, new_default):
            yield f"{name} has another default"
    for name, (_, kind, default) in now.items():
        if default == REQUIRED and not kind.startswith("VAR"):
            yield f"{name} is new and required"


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (lambda a, b=1, new=0, *, newer=0, c=2: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, new=0, b=1, *, c=2: 0, ["b has moved"]),
        (lambda a, *, b=1, c=2: 0, ["b is of another kind"]),
        (lambda a, b=1, *, c=3: 0, ["c has another default"]),
        (lambda a, b=1, *, c=2, new: 0, ["new is new and required"]),
    ],
)
def test_breaks_are_told_from_additions(changed, expected):
    released = parameters_of(lambda a, b=1, *, c=2: 0)
    assert list(incompatibilities(released, parameters_of(changed))) == expected


@pytest.mark.parametrize(
    ("release", "path"), [(r, path) for r, record in RELEASED.items() for path in record["names"]]
)
def test_a_public_name_takes_the_same_calls(release, path):
    value, released = look_up(path), RELEASED[release]["names"][path]
    if released is not None:
        assert not list(incompatibilities(released, parameters_of(value)))


@pytest.mark.parametrize("release", RELEASED)
def test_every_flag_takes_the_same_values(release):
    current = flags()
    for flag, released in RELEASED[release]["flags"].items():
        now = current.pop(flag)
        assert now["takes"] == released["takes"], flag
        assert now["repeats"] >= released["repeats"], flag
        assert now["required"] <= released["required"], flag
        if now["choices"] is not None:
            assert released["choices"] and set(released["choices"]) <= set(now["choices"]), flag
    commands = RELEASED[release]["flags"]["skcovprec command"]["choices"]
    assert not [f for f, now in current.items() if now["required"] and f.split()[0] in commands]


@pytest.mark.parametrize(
    "flag",
    [
        "--kernel exponential,matern,matern32,matern52,gaussian,spherical,power",
        *(f"--estimator {name}" for name in ESTIMATOR_NAMES),
    ],
)
@pytest.mark.parametrize("line", ["krige t.csv --coords x,y --value z --cell 1,2", "fill r.tif"])
def test_names_that_are_not_listed_as_choices_are_accepted(line, flag):
    assert parser().parse_args(f"{line} -o map.tif {flag}".split()).output == "map.tif"


@pytest.mark.parametrize("case", FITS)
@pytest.mark.filterwarnings("ignore::UserWarning")  # The data are few, and the chains short.
def test_a_fit_sets_the_same_attributes(case):
    estimator = fitted(case)
    names = {name for record in RELEASED.values() for name in record["attributes"].get(case, ())}
    assert names
    assert not [name for name in names if not hasattr(estimator, name)]


if __name__ == "__main__":
    record = {
        "names": {path: signature_of(value) for path, value in public_names(skcovprec)},
        "flags": flags(),
        "attributes": {case: fitted_attributes(fitted(case)) for case in FITS},
    }
    print(json.dumps(record, indent=1))
