"""A cell that cannot be read costs a warning, and an error only where its column is used."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

from bayesedu.data.readers import read_table
from bayesedu.data.table import Table
from bayesedu.errors import DataError, DataWarning

FRAME = pd.DataFrame({"student": [1, 2, 3, 4], "x": [1.5, 2, 4, 3], "town": ["aQQb", "Köln"] * 2})


def write_bad_bytes(path):
    if path.suffix == ".parquet":
        towns = pa.array([b"a\xde\xfdb", "Köln".encode()] * 2)
        towns = towns.view(pa.string()) if path.stem == "string" else towns
        pyarrow.parquet.write_table(pa.table({**FRAME[["student", "x"]], "town": towns}), path)
        return
    if path.suffix == ".csv":
        FRAME.to_csv(path, index=False, encoding="utf-8-sig" if path.stem == "marked" else "utf-8")
    elif path.suffix == ".dta":
        FRAME.to_stata(path, write_index=False, version=118)
    else:
        pyreadstat.write_sav(FRAME, path)
    path.write_bytes(path.read_bytes().replace(b"QQ", b"\xde\xfd"))


@pytest.mark.parametrize(
    "name", ["plain.csv", "marked.csv", "binary.parquet", "string.parquet", "a.dta", "a.sav"]
)
def test_bytes_that_are_not_text_matter_only_in_a_column_that_is_used(name, tmp_path):
    write_bad_bytes(tmp_path / name)
    with pytest.warns(DataWarning, match="cannot be used"):
        table = Table(tmp_path / name)
    assert table.design("x").matrix[:, 0].tolist() == [1.5, 2, 4, 3]
    assert table.frame["town"][1] == "Köln"
    with pytest.raises(DataError, match=r"'town', row \d \(student 1\).*`encoding`"):
        table.design("town")


def test_a_binary_column_of_text_is_text(tmp_path):
    frame = FRAME.assign(town=FRAME["town"].str.encode("utf-8"))
    frame.to_parquet(tmp_path / "a.parquet")
    assert read_table(tmp_path / "a.parquet")["town"].tolist() == FRAME["town"].tolist()


def test_long_identifiers_beside_a_missing_one_keep_their_digits_in_parquet(tmp_path):
    columns = {"student": [10**17 + 1, None], "x": [1, 2]}
    pyarrow.parquet.write_table(pa.table(columns), tmp_path / "a.parquet")
    assert read_table(tmp_path / "a.parquet")["student"][1] == "100000000000000001"


def test_a_stata_float_keeps_a_whole_number_exactly(tmp_path):
    frame = pd.DataFrame({"student": [123456792, 123456800], "gpa": [3.1, 2]}, dtype=np.float32)
    frame.to_stata(tmp_path / "a.dta", write_index=False)
    read = read_table(tmp_path / "a.dta").to_dict("list")
    assert read == {"student": [123456792, 123456800], "gpa": [3.1, 2]}


def workbook(path, result, kind=b""):
    """A sheet whose cell C3 is a formula, with `result` as the XML of its stored value."""
    book = openpyxl.Workbook()
    for row in ["student", "x", "gpa"], [1, 1, 3.5], [2, 2, "=B3+1"], [3, 4, 2.5]:
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    cell = b'<c r="C3"' + kind + b"><f>B3+1</f>" + result + b"</c>"
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, re.sub(rb'<c r="C3".*?</c>', cell, part))
    return path


@pytest.mark.parametrize("result", [b"", b"<v/>", b"<v></v>", b"<v>0</v>"])
def test_a_formula_that_was_never_calculated_is_not_a_missing_value(result, tmp_path):
    with pytest.warns(DataWarning, match="never calculated: 1, the first in C3"):
        table = Table(workbook(tmp_path / "a.xlsx", result))
    assert table.design("x").names == ("x",)
    table.numbers("gpa", missing=True)
    with pytest.raises(DataError, match=r"^Column 'gpa', row 3 .*never calculated"):
        table.raise_problems()


@pytest.mark.filterwarnings("error::bayesedu.DataWarning")
@pytest.mark.parametrize(
    ("result", "kind", "value"), [(b"<v>3</v>", b"", 3), (b"<v></v>", b' t="str"', np.nan)]
)
def test_a_calculated_formula_gives_its_result(result, kind, value, tmp_path):
    read = read_table(workbook(tmp_path / "a.xlsx", result, kind))
    np.testing.assert_array_equal(read["gpa"], [3.5, value, 2.5])
