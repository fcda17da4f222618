import csv

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skcovprec.io import read_table, write_table

CLEAN = "site,x,y,zinc\nSão Brás,181072,333611,10.25\nb,181025,-333558,0.5\nc,181165,333537,640\n"
VALUES = [[181072, 333611, 10.25], [181025, -333558, 0.5], [181165, 333537, 640]]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SPACED = ["181072 333611 10.25", "181025\t-333558   .5", "181165 333537 640"]
BODY = CLEAN.partition("\n")[2]


@pytest.fixture
def read(tmp_path):
    def read(content, columns=("x", "y", "zinc"), **options):
        path = tmp_path / "table.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, columns, **options)

    return read


QUIET = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "carriage returns": CLEAN.replace("\n", "\r"),
    "DOS": CLEAN.replace("\n", "\r\n") + "\x1a",
    "decimal commas": SEMICOLONS,
    "declared separator": "sep=;\n" + SEMICOLONS,
    "trailing separator": SEMICOLONS.replace("\n", ";\n"),
    "tabs": SEMICOLONS.replace(";", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace("São Brás", '"São Brás"').replace(",", "   "),
    "spaces, decimal commas": SEMICOLONS.replace("São Brás", "a").replace(";", " "),
    "quoted decimal commas": CLEAN.replace("10.25", '"10,25"').replace("0.5", '",5"'),
    "grouped digits": SEMICOLONS.replace("181", "181\u00a0").replace("333", "333'"),
    "typeset minus, Fortran": CLEAN.replace("-", "−").replace("640", "6.4D+02"),
    "full width": CLEAN.replace("10.25", "１０．２５"),
    "case and units": "Site, X (m) ,Y [m],ZINC\n" + BODY,
    "empty rows": "\n,,,\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "title": "Soil survey, 2024, by the river, final\nYear:,2024,,\n\n" + CLEAN,
    "commented header": '# a 5" core\n# ' + CLEAN,
    "line break in a cell": CLEAN.replace("São Brás", '"São\nBrás"'),
    "a NUL in a name": CLEAN.replace("São", "S\0o"),
    "R's row numbers": 'x y zinc\n"1" {}\n"2" {}\n"3" {}'.format(*SPACED),
    "Geo-EAS": "Soil\n3\nx\t(m)\ny\nzinc [ppm]\n" + "\n".join(SPACED),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", QUIET)
def test_a_table_as_people_save_it_gives_the_clean_values(read, form):
    assert_array_equal(read(QUIET[form]), VALUES)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN.encode("cp1252"), "read as Windows-1252"),
        ("site,x,y,zinc\n,m,m,ppm\n" + BODY, "line 2: skipped 1 row"),
        (CLEAN + "Total,543262,333590,650.75\nSource: a survey\n", "line 5: skipped 2 row"),
        (CLEAN + ",543262,333590,650.75\n", "Skipped line 5 .* the sum of the rows above"),
        (CLEAN.replace("zinc", "zinc error"), "'zinc' is taken to mean 'zinc error'"),
        (CLEAN.replace("\nb,", "\nsite,x,y,zinc\n# moved\nb,"), "line 3: skipped 2 row"),
        (SEMICOLONS.replace("181", "181."), "'181.072' in column 'x' is read with a thousands"),
        (CLEAN + "d,1,2,\ne,1,NA,3\nf,1,2,1E31\ng,1,2,#DIV/0!\n", "Skipped 4 of 7 rows.*line 5"),
    ],
)
def test_what_is_guessed_or_skipped_is_said(read, content, warning):
    with pytest.warns(UserWarning, match=warning):
        assert_array_equal(read(content), VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y;zinc\n1;2;1,234\n3;4;5\n", "line 2: '1,234' in column 'zinc' may have a decimal"),
        ("x\ty\tzinc\n1\t2\t1.234\n3\t4\t560\n", "may have a decimal mark or a thousands"),
        ("x;y;zinc\n1;2;1,5\n3;4;2.5\n", "line 3: '2.5' .* does not have ','"),
        (CLEAN.replace("0.5", "<0.5"), "line 3: '<0.5' in column 'zinc' is not a number"),
        (CLEAN.replace("640", "6_40"), "'6_40' in column 'zinc' is not a number"),
        (CLEAN.replace("0.5", "0,5"), "line 3 has 5 fields, but the table has 4"),
        ("x,y,zinc\n1,5,2,5,3,5\n", "line 2 has 6 fields, .* decimal commas"),
        ("x y zinc\n1 2 3\n4 5\n6 7 8\n", "line 3 has 2 fields"),
        (CLEAN.replace("b,", '"b,'), "line 3: a quotation mark is never closed"),
        (CLEAN.replace("zinc", "lead"), "no column 'zinc'. Its columns are 'site', 'x'"),
        (CLEAN.replace("site", "zinc"), "'zinc' may be column 1 .*, 4"),
        ("x,y,zinc\n1,2,\n3,4,NA\n", "Every row .* lacks a value in 'zinc'"),
        ("x,y,zinc\n", "no rows of data"),
        ("\n\n", "no rows of data"),
        ("", "is empty"),
        (bytes(range(256)) * 9, "is not a table"),
        (b"PK\x03\x04 cut short", "cannot be read as a workbook"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    text = "x;y;цинк\n1;2;1,234\n3;4;5\n5;6;n.d.\n7;8;-99\n".encode("cp1251")
    for mark, first in ((",", 1.234), (".", 1234)):
        with pytest.warns(UserWarning, match="Skipped 2 of 4"):
            table = read(text, ["ЦИНК"], encoding="cp1251", decimal=mark, nodata=["n.d.", -99])
        assert table["цинк"].tolist() == [first, 5]


def test_an_undeclared_no_data_code_is_pointed_out(read):
    with pytest.warns(UserWarning, match="1 value.s. of -9999, far from the rest"):
        read(CLEAN + "d,181000,333000,-9999\n")


def test_columns_without_a_header_go_by_number(read):
    assert_array_equal(read(BODY, ["2", "3", "4"]), VALUES)


def test_a_workbook_gives_the_sheet_that_has_the_columns(tmp_path):
    path, table = tmp_path / "book.xlsx", pd.DataFrame({"X": [1.234, 5], "zinc": ["2,5", 3.125]})
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["a survey"]}).to_excel(book, sheet_name="notes", index=False)
        table.to_excel(book, sheet_name="soil", startrow=2, startcol=1, index=False)
        table[["X"]].to_excel(book, sheet_name="grid", index=False)
    assert_array_equal(read_table(path, ["x", "zinc"]), [[1.234, 2.5], [5, 3.125]])
    assert_array_equal(read_table(path, sheet="Grid"), [[1.234], [5]])
    with pytest.raises(ValueError, match="2 of the sheets .* `sheet`"):
        read_table(path, ["x"])


def test_numbers_survive_writing_and_reading_exactly(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2)) * 1e5, columns=["a", "b"])
    write_table(table, tmp_path / "out.csv")
    assert_array_equal(read_table(tmp_path / "out.csv"), table)


def test_text_cannot_become_a_formula(tmp_path):
    texts = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1", "a;=1", "a\r=1"]
    table = pd.DataFrame({"=x": texts, "kind": pd.Categorical(texts), "z": -1.5, "id": "-7"})
    write_table(table, tmp_path / "out.csv")
    for separator in ",;\t":
        with open(tmp_path / "out.csv", newline="") as file:
            rows = list(csv.reader(file, delimiter=separator))
        risky = {cell for row in rows for cell in row if cell.strip().startswith(tuple("=+-@"))}
        assert risky == ({"-1.5", "-7"} if separator == "," else set())
    assert table["=x"].tolist() == texts


@pytest.mark.filterwarnings("ignore:.* is taken to mean")
def test_geo_eas_files(shared_data):
    walker, known = read_table(shared_data / "raw/walker.dat"), np.load(shared_data / "walker.npz")
    assert walker.shape == (470, 6)
    assert walker["U variable, concentration in ppm"].isna().sum() == 195
    assert_array_equal(walker.iloc[:, 1:4], np.c_[known["X_train"], known["y_train"]])
    rain = read_table(shared_data / "raw/sic_full.dat", ["id", "x", "y", "rainfall"])
    assert_array_equal(
        rain, np.loadtxt(shared_data / "raw/sic_full.dat", delimiter=",", skiprows=6)
    )


def test_a_table_with_text_and_empty_fields(shared_data):
    table = read_table(shared_data / "raw/no2.csv")
    known = pd.read_csv(shared_data / "raw/no2.csv")
    assert list(table) == list(known) and len(table) == 74
    assert table["station_name"].tolist() == known["station_name"].tolist()
    for name in ("station_longitude_deg", "lau_level2_code", "NO2"):
        assert_allclose(table[name], known[name], rtol=1e-14)


def test_a_weather_station_in_latin_1(shared_data):
    (path,) = shared_data.glob("raw/INMET*")
    with pytest.warns(UserWarning, match="Windows-1252"):
        table = read_table(path)
    known = pd.read_csv(path, sep=";", decimal=",", skiprows=8, encoding="latin-1").iloc[:, :19]
    assert table.shape == (3624, 19) and table.columns[2] == "PRECIPITAÇÃO TOTAL, HORÁRIO (mm)"
    assert_array_equal(table.iloc[:, 2:], known.iloc[:, 2:])
    assert table.iloc[1, :2].tolist() == ["2026/01/01", "0100 UTC"] and table.iloc[1, -1] == 0.8
