"""Other programs' files are read, or else named."""

import gzip
import io
import sqlite3
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from gespi_torch.files.read import read_table
from gespi_torch.files.sources import read_text
from tests.files.reading import read_scores

# The samples hold this table, as written by xlwt, odfpy and ReadStat.
SAMPLES = Path(__file__).parent / "samples"
FRAME = pd.DataFrame(
    {"id": ["007", "NA", "c", "d"], "score": [0.5, -1.25, 1234.5, 0.0], "label": ["café", "b", "b", "café"]}
)


def test_kinds_and_packings(tmp_path):
    for packing in ("bz2", "xz", "zip", "tar.gz"):
        FRAME.to_csv(tmp_path / f"a.csv.{packing}")
    for codec in ("zstd", "lz4"):
        with pa.CompressedOutputStream(str(tmp_path / codec), codec) as stream:
            stream.write(FRAME.to_csv().encode())
    FRAME.to_feather(tmp_path / "a.feather")
    FRAME.to_orc(tmp_path / "a.orc")
    for version in (114, 118):
        FRAME.astype({"label": "category"}).to_stata(tmp_path / f"{version}.dta", version=version)
    with zipfile.ZipFile(tmp_path / "from a Mac.zip", "w") as archive:
        archive.write(SAMPLES / "table.ods", "data/table.ods")
        archive.writestr("__MACOSX/data/._table.ods", "")
    for path in (*tmp_path.iterdir(), *SAMPLES.iterdir()):
        file = read_scores(path)
        assert file.scores.tolist() == list(FRAME.score), path
        assert [file.classes[label] for label in file.labels] == list(FRAME.label), path
        assert list(file.ids) == list(FRAME.id), path


def test_what_cannot_be_read_is_named(saved):
    database = sqlite3.connect(":memory:")
    FRAME.to_sql("scores", database)
    with zipfile.ZipFile(two := io.BytesIO(), "w") as archive:
        archive.writestr("a.csv", "1")
        archive.writestr("b.csv", "2")
    for content, message in {
        gzip.compress(b"X\n\0\0\0\3\0\4\3\1"): r"R data.*write\.csv",
        gzip.compress(b"RDX3\nX\n\0\0\0\3"): "an R workspace",
        b"$FL2@(#) IBM SPSS STATISTICS": "an SPSS file",
        database.serialize(): "an SQLite database",
        FRAME.to_html(): "HTML or XML",
        two.getvalue(): "a zip archive of 'a.csv', 'b.csv'",
    }.items():
        with pytest.raises(ValueError, match=message):
            read_table(saved(content))
    database.close()


@pytest.mark.parametrize(
    ("cell", "message"),
    [("#DIV/0!", "'#DIV/0!' is not a number"), ("=A2*2", "the formula was saved without its value")],
)
def test_a_workbooks_fault_is_no_empty_row(cell, message, tmp_path):
    book = openpyxl.Workbook()
    for value in ("score", 1.5, 2.5, 0.5, cell):
        book.active.append([value])
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(ValueError, match=f"row 5, column 'score': {message}"):
        read_scores(tmp_path / "book.xlsx")


@pytest.mark.parametrize(("values", "expected"), [((b"0", b"7"), [0, 7]), ((b"0", b"0"), None)])
def test_formulas_that_were_all_stored_as_zero(values, expected, tmp_path, saved):
    book = openpyxl.Workbook()
    for value in ("score", "=1-1", "=3+4"):
        book.active.append([value])
    book.save(tmp_path / "book.xlsx")
    with zipfile.ZipFile(tmp_path / "book.xlsx") as old, zipfile.ZipFile(content := io.BytesIO(), "w") as new:
        for name in old.namelist():
            part = old.read(name).replace(b"<v></v>", b"<v />").replace(b"<v/>", b"<v />")
            for value in values:
                part = part.replace(b"<v />", b"<v>%b</v>" % value, 1)
            new.writestr(name, part)
    if expected is None:
        with pytest.raises(ValueError, match="saved without its value"):
            read_scores(saved(content.getvalue()))
    else:
        assert read_scores(saved(content.getvalue())).scores.tolist() == expected


@pytest.mark.parametrize("given", ["cp1250", "utf-16"])
@pytest.mark.parametrize("true", [None, "utf-8", "utf-16-le"])
def test_unicode_shows_itself_whatever_encoding_is_given(given, true, saved):
    text = "label\nżółć\nłoś\nkot\npies\n"
    assert read_text(saved(text.encode(true or given)), encoding=given) == text
