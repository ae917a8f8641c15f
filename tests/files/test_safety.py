"""Limits, pickles and damaged files: the outcome is a result or our own error."""

import bz2
import datetime
import functools
import gzip
import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from gespi_torch.files import delimited, limits, punctuation
from gespi_torch.files.calibration import load_calibration
from gespi_torch.files.read import read_table
from gespi_torch.files.sources import Source
from tests.files.reading import read_scores

FRAME = pd.DataFrame({"id": list("abcdef"), "score": np.arange(6) / 4, "label": ["é", "b"] * 3})


def written(save):
    save(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(name, content):
    def save(buffer):
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(name, content)

    return written(save)


SAMPLES = {
    "csv": lambda: FRAME.to_csv().encode(),
    "txt": lambda: ("# note\n" + FRAME.to_csv(sep=" ", index=False, quoting=2)).encode(),
    "tsv": lambda: FRAME.to_csv(sep="\t", decimal=",").encode("utf-16"),
    "csv.gz": lambda: gzip.compress(FRAME.to_csv().encode(), mtime=0),
    "json": lambda: FRAME.to_json(orient="split").encode(),
    "jsonl": lambda: FRAME.to_json(orient="records", lines=True).encode(),
    "xlsx": lambda: written(FRAME.to_excel),
    "parquet": FRAME.to_parquet,
    "feather": lambda: written(FRAME.to_feather),
    "dta": lambda: written(lambda file: FRAME.to_stata(file, time_stamp=datetime.datetime(2024, 1, 1))),
    "npy": lambda: written(lambda file: np.save(file, FRAME.score)),
    "npz": lambda: written(lambda file: np.savez(file, scores=FRAME.score, labels=list(FRAME.label))),
    "pt": lambda: written(lambda file: torch.save({"scores": torch.ones(6)}, file)),
    "safetensors": lambda: safetensors.torch.save({"scores": torch.ones(6)}),
    "calibration": (Path(__file__).parent / "calibration_v1.json").read_bytes,
}
sample = functools.cache(lambda kind: SAMPLES[kind]())
PIECES = st.binary(max_size=3) | st.sampled_from(
    [x.encode() for x in (*'",;\n\r\t #[]{}-9', "\\ud800", "null")]
)


@pytest.mark.parametrize("kind", SAMPLES)
@settings(max_examples=50)
@given(
    st.lists(st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 5, 10**6]), PIECES), min_size=1, max_size=3)
)
def test_damaged_files(tmp_path_factory, kind, edits):
    content = sample(kind)
    for share, cut, piece in edits:
        at = int(share * len(content))
        content = content[:at] + piece + content[at + (len(piece) if cut == 1 else cut) :]
    (path := tmp_path_factory.getbasetemp() / f"damaged.{kind}").write_bytes(content)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "LARGE_BYTES", 0 if len(edits) == 2 else 1 << 20)
        try:
            outcome = load_calibration(path).thresholds if kind == "calibration" else read_scores(path).scores
        except ValueError as error:
            outcome = error
    assert path.name in str(outcome) if isinstance(outcome, ValueError) else not np.isnan(list(outcome)).any()


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize(
    "save",
    [
        lambda file, x: pickle.dump(x, file),
        lambda file, x: np.save(file, np.array([x])),
        lambda file, x: np.savez(file, scores=np.array([x])),
        lambda file, x: torch.save({"scores": x}, file),
        lambda file, x: torch.save(x, file, _use_new_zipfile_serialization=False),
    ],
)
def test_no_pickle_is_loaded(save, tmp_path):
    (tmp_path / "file").write_bytes(written(lambda file: save(file, Touch(tmp_path / "ran"))))
    with pytest.raises(ValueError, match=r"pickle.*never loaded"):
        read_scores(tmp_path / "file")
    assert not (tmp_path / "ran").exists()


def npy_header(shape):
    fields = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return written(lambda file: np.lib.format.write_array_header_1_0(file, fields))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gzip.compress(b"0\n" * 2**19) * 5000, "unpacks to over 64 MiB"),
        (lambda: bz2.compress(bytes(1 << 20)) * 100, "unpacks to over 64 MiB"),
        (lambda: zipped("scores.npy", bytes(65 << 20)), "unpacks to over 64 MiB"),
        (lambda: npy_header((10**12,)), "limit of 500,000,000 values"),
        (lambda: npy_header((10**8,)), "cut short"),
        (lambda: written(lambda file: torch.save(torch.ones(1).expand(10**8), file)), "unpacks to"),
        (lambda: b"[" * 10**6, "nested deeper than the limit"),
        (lambda: b"[" * 66 + b"]" * 66, "nested deeper than the limit"),
        (lambda: b"1," * 10**6, "columns; the limit is 100,000"),
        (lambda: b"1" * (17 << 20), "A line of .* limit of 16 MiB"),
        (lambda: b"\n" * 10**6, "limit of 10,000 empty lines"),
    ],
)
def test_limits(make, message, tmp_path):
    (tmp_path / "file").write_bytes(make())
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "file")


def test_a_huge_file_is_refused_by_its_size(tmp_path):
    with (tmp_path / "file").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 4 GiB"):
        read_table(tmp_path / "file")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[" + "1," * 100 + "oops", "limit of 100 values"),
        ("1\n" * 101 + "oops", "limit of 100 values"),
        ('{"a": 1, "b": 2, "c": 3}\n' * 34 + "oops", "limit of 100 values"),
        ("[" + "[]," * 50 + "oops", "limit of 40 lists and objects"),
        ("a,b\n" + "1,2\n" * 51 + '"oops', "limit of 100 values"),
    ],
    ids=range(5),
)
def test_size_is_known_before_parsing(text, message, saved, monkeypatch):
    for name, most in {"CELLS": 100, "OBJECT_CELLS": 100, "CONTAINERS": 40}.items():
        monkeypatch.setattr(limits, name, most)
    with pytest.raises(ValueError, match=message):
        read_table(saved(text, "file.csv" if text[0] == "a" else "file.json"))
    assert len(read_table(saved(json.dumps([1] * 100, indent=1)))) == 100


@settings(max_examples=30)
@given(st.lists(st.text('a,"\\[', max_size=70), min_size=1, max_size=5), st.integers(1, 150))
def test_punctuation_within_text_is_not_counted(tmp_path_factory, texts, block):
    (path := tmp_path_factory.getbasetemp() / "texts.json").write_text(json.dumps(texts))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(punctuation, "_BLOCK", block)
        *_, counts = punctuation.running_counts(Source(path), b",[", escape=b"\\")
    assert counts == [len(texts) - 1, 1]
