"""Reading `X_target`, the places that a validation should resemble."""

from typing import Any

import numpy as np
from sklearn.utils import check_array

from skcovprec._runtime._typing import Floats
from skcovprec.estimators.base._columns import Columns
from skcovprec.estimators.base._encoding import with_days
from skcovprec.estimators.base._inputs import refuse_masked


def _as_given(X_target: Any, X: Any, columns: Columns) -> Floats:
    """Its coordinates. It has the columns of `X`, or its coordinates alone."""
    refuse_masked(X_target=X_target)
    X_target, wanted, width = (
        with_days(X_target),
        columns.coordinates,
        len(columns.names),
    )
    by_name = list(getattr(X, "columns", ())) == columns.names
    if by_name and (own := list(getattr(X_target, "columns", ()))):
        names = [columns.names[column] for column in wanted]
        if missing := [name for name in names if name not in own]:
            raise ValueError(f"X_target lacks the coordinate column(s) {missing}; it has {own}.")
        table = np.column_stack([X_target[name] for name in names])
        return check_array(table, dtype=np.float64, input_name="X_target")
    table = check_array(X_target, dtype=np.float64, input_name="X_target")
    if table.shape[1] not in (width, len(wanted)):
        raise ValueError(
            f"X_target has {table.shape[1]} column(s). It needs the {width} of X, or the "
            f"{len(wanted)} coordinate(s) alone."
        )
    return table[:, wanted] if table.shape[1] == width else table


def target_coordinates(
    X_target: Any, X: Any, columns: Columns, reordered: Columns | None = None
) -> Floats:
    """Its coordinates, in the order of `reordered` if that is given."""
    order = [columns.coordinates.index(j) for j in (reordered or columns).coordinates]
    return _as_given(X_target, X, columns)[:, order]
