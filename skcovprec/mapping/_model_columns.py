"""Matching the columns of the data to those that a saved model was fitted to."""

import re
import warnings
from collections.abc import Callable

from skcovprec.geometry._coordinate_names import EASTWARD, NORTHWARD, role_of
from skcovprec.io._layout import matching
from skcovprec.io._models import Model


def require_same_counts(model: Model | None, n_coords: int, n_covariates: int) -> None:
    if model and (len(model.coords), len(model.covariates)) != (n_coords, n_covariates):
        raise ValueError(
            f"The model has the coordinates {', '.join(model.coords)} and the covariates "
            f"{', '.join(model.covariates) or 'none'}, but here there are {n_coords} and "
            f"{n_covariates}."
        )


def _same_name(stored: str, own: str) -> bool:
    return bool(matching([own], stored) or matching([stored], own))


def _same_direction(stored: str, own: str) -> bool:
    return any({role_of(stored), role_of(own)} <= {*roles} for roles in (EASTWARD, NORTHWARD))


_TESTS: tuple[Callable[[str, str], bool], ...] = (str.__eq__, _same_name, _same_direction)


def model_order(stored: list[str], own: list[str]) -> list[int]:
    """For each of the model's columns, the position of the same one among the data's `own`.

    They match by name, or else as two names of one axis do. What is left is taken in order.
    """
    pairs: dict[int, int] = {}
    for test in _TESTS:
        for k, name in enumerate(stored):
            found = [j for j, n in enumerate(own) if j not in pairs.values() and test(name, n)]
            if k not in pairs and len(found) == 1:
                pairs[k] = found[0]
    rest = zip(
        [k for k in range(len(stored)) if k not in pairs],
        [j for j in range(len(own)) if j not in pairs.values()],
        strict=True,
    )
    for k, j in rest:
        pairs[k] = j
        # A model of a plain array has such names as x0, and a table without a header has numbers.
        if not (re.fullmatch(r"x?\d+", stored[k]) or own[j].isdecimal()):
            warnings.warn(
                f"The model's column {stored[k]!r} is taken to be {own[j]!r}.", stacklevel=2
            )
    return [pairs[k] for k in range(len(stored))]
