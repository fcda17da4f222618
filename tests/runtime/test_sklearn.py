"""The stand-ins for scikit-learn's private names accept what the originals accept."""

import re
import runpy
import sys
from numbers import Integral, Real
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold
from sklearn.utils._param_validation import make_constraint

import skcovprec
from skcovprec._runtime import _sklearn

VALUES = [-1, 0, 1, 2, 0.0, 0.5, 1.0, np.inf, np.nan, np.int32(3), "auto", "no", None, KFold()]


@pytest.fixture
def stand_ins(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.utils._param_validation", None)
    monkeypatch.delattr("sklearn.utils.validation._num_samples")
    return runpy.run_path(_sklearn.__file__)


@pytest.mark.parametrize(
    "build",
    [
        lambda names: names["Interval"](Integral, 1, None, closed="left"),
        lambda names: names["Interval"](Real, 0, None, closed="neither"),
        lambda names: names["Interval"](Real, 0, 1, closed="both"),
        lambda names: names["Interval"](names["RealNotInt"], 0, 1, closed="right"),
        lambda names: names["Hidden"](names["StrOptions"]({"auto"})),
        lambda names: names["HasMethods"](["split"]),
    ],
)
def test_a_constraint_takes_the_same_values(stand_ins, build):
    ours, theirs = (make_constraint(build(names)) for names in (stand_ins, vars(_sklearn)))
    assert type(ours) is not type(theirs)
    assert list(map(ours.is_satisfied_by, VALUES)) == list(map(theirs.is_satisfied_by, VALUES))


@pytest.mark.parametrize("X", [[[1, "a"]] * 3, np.ones((3, 2)), pd.DataFrame({"x": [1, 2, 3]})])
def test_rows_are_counted(stand_ins, X):
    assert stand_ins["num_samples"](X) == 3


def test_no_other_file_imports_a_private_name():
    private = r"^from (sklearn\S*\._|sklearn\S* import (.*, )?_|numba\.(?!extending))"
    paths = Path(skcovprec.__file__).parent.rglob("*.py")
    assert not [p for p in paths if re.search(private, p.read_text("utf-8"), re.MULTILINE)]
