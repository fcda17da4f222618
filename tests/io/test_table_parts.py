import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcovprec.io import _table_parts, read_table
from skcovprec.io._table import Dialect

TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)).round(4), columns=[*"xyz"])
TABLE.insert(1, "ship", "Meteor")
TABLE.loc[[5, 250], "z"] = np.nan, -9999


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    for name, size in {"PART_BYTES": 700, "PART_ROWS": 70, "_HEAD_BYTES": 900}.items():
        monkeypatch.setattr(_table_parts, name, size)


def in_parts(path, columns=(0, 2, 3)):
    readers = _table_parts.open_parts(path, Dialect(nodata=("-9999",)), []).readers(columns, False)
    assert len(readers) > 3
    return np.vstack([read() for read in readers])


@pytest.mark.parametrize(
    "style",
    [
        {},
        {"sep": ";", "decimal": ",", "na_rep": "n/a", "lineterminator": "\r\n"},
        {"sep": " ", "na_rep": "NA", "header": False, "encoding": "utf-8-sig"},
        None,
    ],
    ids=["plain", "European", "XYZ", "Parquet"],
)
def test_the_parts_have_every_row_once(tmp_path, style):
    path = tmp_path / "soundings"
    if style is None:
        TABLE.to_parquet(path, row_group_size=40)
    else:
        TABLE.to_csv(path, index=False, **style)
    assert_allclose(in_parts(path), read_table(path, nodata=-9999).iloc[:, [0, 2, 3]], rtol=1e-14)


@pytest.mark.parametrize(
    ("row", "named"), [("1,a,2,3,5", "4 columns"), ("1,a,2,<0.5", "<0.5"), ("1,a,2,deep", "deep")]
)
def test_a_bad_row_far_down_is_an_error(tmp_path, row, named):
    (path := tmp_path / "a.csv").write_text(TABLE.to_csv(index=False) + row + "\n")
    with pytest.raises(ValueError, match=f"after byte.*{named}"):
        in_parts(path)


def test_packed_text_has_no_parts(tmp_path):
    TABLE.to_csv(tmp_path / "a.csv.gz")
    assert _table_parts.open_parts(tmp_path / "a.csv.gz", Dialect(), []) is None
