"""An ordinary file gives the clean file's result; an ambiguous one gives a message."""

import gzip
import io
import json
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

from gespi_torch.files import columns, delimited
from gespi_torch.files.read import read_table
from gespi_torch.files.scores import ScoreFile, save_scores
from gespi_torch.files.sources import read_text
from gespi_torch.files.table import Reading
from tests.files.reading import read_scores

SCORES = [0.5, -1.25, 1234.5, 3.0]
FRAME = pd.DataFrame({"id": ["007", "NA", "c", "d"], "score": SCORES, "label": ["café", "b", "b", "café"]})
CLEAN = FRAME.to_csv(index=False)


@pytest.fixture(params=["small", "large"])
def either_size(request, monkeypatch):
    """Large files take another path, which must give the same."""
    if request.param == "large":
        monkeypatch.setattr(delimited, "LARGE_BYTES", 0)


def scores_of(path, **reading):
    return read_scores(path, reading=Reading(**reading)).scores.tolist()


LABELLED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "accents apart": CLEAN.replace("é", "e\u0301", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "semicolons": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": FRAME.to_csv(index=False, sep=";", decimal=",").replace("1234", "1.234"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "pipes": CLEAN.replace(",", "|"),
    "space after commas": CLEAN.replace(",", ", "),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "declared": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Scores, March 2024\n\n" + CLEAN,
    "spreadsheet title": "Scores,,\n,,\n" + CLEAN,
    "details": "Exported,2024-03-01\nRows,4\n" + CLEAN,
    "comments": '# a 5" screen\n# n, m, k, 4\n' + CLEAN + "# end\n",
    "a row commented out": CLEAN + "# e,9,b\n",
    "fenced": f"```csv\n{CLEAN}```\n",
    "empty rows": CLEAN.replace("\nc,", "\n\n,,\nc,") + ",,\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below": CLEAN.replace("\n", ",\n").replace("label,", "label"),
    "pandas index": FRAME.to_csv(),
    "pandas index twice": FRAME.reset_index(names="Unnamed: 0").to_csv(),
    "R index": FRAME.to_csv(sep=" ", index_label=False, quoting=2),
    "headers": CLEAN.replace("id,score,label", " ID ,Score , LABEL"),
    "minus and exponent": CLEAN.replace("-1.25", "\u22121.25E+00"),
    "json": FRAME.to_json(orient="records"),
    "json lines": FRAME.to_json(orient="records", lines=True),
    "json lists": json.dumps(FRAME.to_dict("list") | {"model": "m"}),
    "json rows": json.dumps([list(FRAME), *FRAME.to_numpy().tolist()]),
    **{f"json {orient}": FRAME.to_json(orient=orient) for orient in ("columns", "index", "split", "table")},
    "parquet": FRAME.to_parquet(),
}


@pytest.mark.parametrize("form", LABELLED)
def test_a_labelled_table_however_saved(form, saved, either_size):
    file = read_scores(saved(LABELLED[form]))
    assert file.scores.tolist() == SCORES
    assert [file.classes[label] for label in file.labels] == list(FRAME.label)
    assert list(file.ids) == list(FRAME.id)


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n-1.25\n1234.5\n3",
        "score\n0.5\n  \n-1.25\n\n1234.5\n3\n",
        "my error measure\n0.5\n-1.25\n1234.5\n3\n",
        "Results of the second run\nresid\n0.5\n-1.25\n1234.5\n3\n",
        "score\n0,5\n-1,25\n1234,5\n3\n",
        "0,50\n-1,25\n1234,50\n3,00\n",
        "# resid\n5.0e-01\n-1.25e+00\n1.2345e+03\n3.0e+00\n",
        ",0\n0,0.5\n1,-1.25\n2,1234.5\n3,3.0\n",
        '"","x"\n"4",0.5\n"9",-1.25\n"2",1234.5\n"7",3\n',
        "X,x\n1,0.5\n2,-1.25\n3,1234.5\n4,3\n",
        "0,0.5\n1,-1.25\n2,1234.5\n3,3\n",
        "patient,resid\n17,0.5\n4,-1.25\n9,1234.5\n12,3\n",
        "a;0,5\nb;-1,25\nc;1\u00a0234,5\nd;3\n",
        *(
            "id;site;arm;resid\na;x;y;0,5\nb;x;y;-1,25\nc;x;y;1234,5\nd;x;y;3,0\n".replace(";", mark)
            for mark in ";\t| "
        ),
        "a;x;y;0,5\nb;x;y;-1,25\nc;x;y;1234,5\nd;x;y;3,0\n",
        "Run 3, May\n\na;0,5\nb;-1,25\nc;1234,5\nd;3,0\n",
        "[0.5, -1.25, 1234.5, 3]",
        '{"a": 0.5, "b": -1.25, "c": 1234.5, "d": 3}',
    ],
)
def test_a_lone_column_is_found(text, saved, either_size):
    assert scores_of(saved(text)) == SCORES


@pytest.mark.parametrize(
    ("head", "name"),
    [
        ("", "Patient "),
        ("Patient name,v\n", "Patient "),
        ("id,v\n", "sp|"),
    ],
)
def test_a_comma_between_digits_may_part_two_cells(head, name, saved):
    assert scores_of(saved(f"{head}{name}1,5\n{name}2,17\n{name}3,8\n")) == [5, 17, 8]


def test_without_a_header_repeated_words_are_the_labels(saved, either_size):
    file = read_scores(saved("r1,0.5,dog\nr2,1.5,cat\nr3,2.5,dog\n"))
    assert (file.scores.tolist(), file.labels.tolist(), file.ids[0]) == ([0.5, 1.5, 2.5], [1, 0, 1], "r1")


def test_binary_kinds_and_standard_input(tmp_path, monkeypatch):
    tensor = torch.tensor(SCORES)
    np.save(tmp_path / "a.npy", np.array(SCORES, ">f8"))
    np.savez_compressed(tmp_path / "a.npz", resid=SCORES, labels=list(FRAME.label))
    torch.save({"scores": tensor.requires_grad_(), "note": {"a": 1}}, tmp_path / "a.pt")
    safetensors.torch.save_file({"x": tensor.detach()}, tmp_path / "a.safetensors")
    save_scores(tmp_path / "b.safetensors", ScoreFile(SCORES))
    FRAME.to_excel(tmp_path / "a.xlsx", startrow=2, startcol=1)
    FRAME.to_csv(tmp_path / "a.csv")
    for path in tmp_path.iterdir():
        assert scores_of(path) == SCORES, path
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(path.read_bytes()))))
        assert scores_of("-") == SCORES, path


def test_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    first = book.create_sheet("first")
    for row in (["A title"], [], ["score"], [1.234], ["2,5"]):
        first.append(row)
    book.save(path := tmp_path / "book.xlsx")
    assert scores_of(path) == [1.234, 2.5]
    book.copy_worksheet(first)["A4"] = 7
    book.save(path)
    with pytest.raises(ValueError, match=r"several sheets.*'first Copy'"):
        scores_of(path)
    assert scores_of(path, sheet="FIRST copy") == [7, 2.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("score,age\n0.5,31\n0.7,40\n", "several columns of numbers: 'score', 'age'"),
        ('score\n"1,234"\n"2,500"\n', r"row 2, column 'score': '1,234' is ambiguous"),
        ("score\n1,234\n987\n", "'1,234' is ambiguous"),
        ("id;score\na;1.234\nb;987\n", "row 2, column 'score': '1.234' is ambiguous"),
        ("id;score\na;1.5\nb;2,5\n", "row 3, column 'score': '2,5' has another decimal mark"),
        ("1,5\n2,25\n3,75\n", "may be one number or two columns"),
        ("0\n0.5\n0.25\n", "row 1: it is unclear whether this row is a header"),
        ("country,2024\nPeru,0.5\nChad,0.25\n", "unclear whether"),
        ("Title\n\nid,score\na,1\n\nb,\nc,3\n", "row 6, column 'score': the cell is empty"),
        ('score\n1\n""\n3\n', "row 3, column 'score': the cell is empty"),
        ("score\nfailed\n1\n2\n3\n", "row 2, column 'score': 'failed' is not a number"),
        ("NA\n1\n2\n3\n", "row 1, column 1: 'NA' is not a number"),
        ("0.5x\n1\n2\n3\n", "row 1, column 1: '0.5x'"),
        ("id,score\na,1\nb,2\nc,nan\nd,4\n", "row 4, column 'score': 'nan'"),
        ("id,score\na,1.5\nb,2.5\nc,3,5\nd,4.5\ne,1.5\n", "row 4: it has 3 cells"),
        ("id,score\na,0,5\nb,1,5\nc,2,5\n", "row 2: it has 3 cells"),
        ("score\n1 234\n2 345\n7 456\n", "row 2: it has 2 cells"),
        ("id,score\na,1\nb,2\nTotal,9\n", "row 4, column 'id': 'Total' looks like a row of totals"),
        ('id,score\na,1\nb,2\n"c,3\nd,4\n', "a quote is out of place"),
        ('score,id\n1,a\n2,"b\n3,c\n4,"d\n5,e\n', "a quote is out of place"),
        ("score,label\n1,a\n2,NA\n3,a\n", "row 3, column 'label': 'NA' is not a label"),
        ('{"score": 1}\n\n{"score": null}\n', "line 3, column 'score'"),
        ('{"score": 1, "score": 2}', "'score' is there twice"),
        ("score\n", "no rows"),
        ("", "no data"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(text, message, saved, either_size):
    with pytest.raises(ValueError, match=rf"file\.csv.*{message}"):
        scores_of(saved(text))


def test_options_settle_it(saved):
    assert scores_of(saved("score\n1,234\n987\n"), decimal=",") == [1.234, 987]
    assert scores_of(saved("score\n1,234\n987\n"), decimal=".") == [1234, 987]
    assert scores_of(saved("1,5\n2,25\n3,75\n"), decimal=",") == [1.5, 2.25, 3.75]
    assert scores_of(saved("1,5\n2,25\n3,75\n"), separator=",") == [5, 25, 75]
    assert scores_of(saved("0\n0.5\n"), header=True) == [0.5]
    assert scores_of(saved("0\n0.5\n"), header=False) == [0, 0.5]
    assert read_text(saved("łódź\r\n".encode("cp1250")), encoding="cp1250") == "łódź\n"


@pytest.mark.parametrize(
    ("word", "encoding"),
    [("é", "cp1252"), ("Größe €", "cp1252"), ("niño", "cp1252"), ("кошка и собака", "cp1251")],
)
def test_code_pages_are_detected_and_reported(word, encoding, saved, caplog):
    caplog.set_level("INFO")
    assert read_text(saved(f"label\n{word}\n".encode(encoding))) == f"label\n{word}\n"
    assert encoding in caplog.text


def test_text_stays_text(saved, either_size):
    table = read_table(saved("code,answer,score\n007,1.50,1\n010,2e3,2\n\n011,7,3\n012,8,4\n"))
    assert table.frame.code.tolist() == ["007", "010", "011", "012"]
    assert table.text("answer").tolist() == ["1.50", "2e3", "7", "8"]
    assert table.frame.index.tolist() == [2, 3, 5, 6]


def test_half_a_character_in_json(saved):
    assert read_scores(saved('[{"id": "\\ud800", "score": 1}]')).ids == ("\\ud800",)


def test_booleans_and_numbered_labels(saved):
    table = read_table(saved("a,b,c,d\nYes,TRUE,1.000,1.1e+01\nno,FALSE,0,3.0\n"))
    assert [table.booleans(x).tolist() for x in "abc"] == [[True, False]] * 3
    assert table.numbers("a").tolist() == [1, 0]
    assert table.labels("d").tolist() == ["11", "3"]
    assert read_table(saved("q1,n\nq2,y\nq3,y\n")).booleans("2").tolist() == [False, True, True]


def test_a_repeated_name_is_not_chosen_from(saved):
    with pytest.raises(ValueError, match="2 columns named 'score'"):
        read_table(saved("score,score\n1,2\n")).column("score")


def test_dropping_reports_the_count(saved, caplog, either_size):
    table = read_table(saved("id,score\na,1\nb,\nc,oops\nd,4\n")).complete(numbers=["score"])
    assert (table.numbers("score").tolist(), table.text("id").tolist()) == ([1, 4], ["a", "d"])
    assert "dropped 2 of 4 rows" in caplog.text


def test_a_column_a_class_gives_the_classes_in_the_files_own_order(saved):
    first = read_scores(saved("label,p_cat,p_dog\ncat,1,2\ndog,3,4\n"), wide=True)
    second = read_scores(saved("label,dog,cat\ncat,6,5\ndog,8,7\n"), wide=True)
    assert (first.classes, first.labels.tolist()) == (("cat", "dog"), [0, 1])
    assert (second.classes, second.labels.tolist()) == (("dog", "cat"), [1, 0])


@given(
    st.lists(st.floats(allow_nan=False), min_size=3, max_size=20),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", ".")]),
    st.booleans(),
)
def test_every_float_comes_back_exactly(tmp_path_factory, values, marks, quick):
    path = tmp_path_factory.getbasetemp() / "exact.csv"
    pd.DataFrame({"id": "x", "score": values}).to_csv(path, sep=marks[0], decimal=marks[1], index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "LARGE_BYTES", 0 if quick else 1 << 20)
        assert (
            read_table(path, Reading(decimal=marks[1], summary_rows="keep")).numbers("score").tolist()
            == values
        )


def test_a_large_file_takes_the_quick_path_and_still_names_a_row(saved):
    rows = [f"{i},{i / 7!r}\n" for i in range(60_000)]
    table = read_table(saved("# note\n\nid,score\n" + "".join(rows) + "60000,\n"))
    assert table.written is not None
    assert table.take(np.arange(60_001) < 60_000).numbers("score").tolist() == [i / 7 for i in range(60_000)]
    with pytest.raises(ValueError, match="row 60004, column 'score': the cell is empty"):
        table.numbers("score")


def test_an_accent_far_down_a_large_file(saved):
    table = read_table(saved(("name,score\n" + f"{'a' * 500},1\n" * 9000 + "café,nan\n").encode("cp1252")))
    assert (len(table), table.text("name")[-1]) == (9001, "café")


def test_kdd_cup(shared_data):
    table = read_table(shared_data / "outliers" / "kddcup.data_10_percent.gz")
    assert (len(table), table.has_header, len(columns.numeric_columns(table))) == (494_021, False, 38)
    assert (table.labels("42") == "normal.").sum() == 97_278


def test_a_quoted_cell_keeps_lines_that_look_like_comments(tmp_path):
    text = 'Working\n# The "last" step\n \nsay "so" , then'
    path = tmp_path / "answers.csv"
    pd.DataFrame({"answer": [text, "plain"], "score": [0.5, 1.5]}).to_csv(path, index=False)
    assert read_table(path).frame["answer"].tolist() == [text, "plain"]
