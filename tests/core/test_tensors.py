import datetime

import numpy as np
import pandas as pd
import pytest
import torch

from gespi_torch.core.devices import choose_device
from gespi_torch.core.samples import Samples
from gespi_torch.core.tensors import as_floats
from gespi_torch.core.text import printable, spreadsheet_cell

FORMS = [
    [1.0, 2.0, 3.0],
    (1, 2, 3),
    range(1, 4),
    np.array([3.0, 2.0, 1.0])[::-1],
    np.array([1, 2, 3], ">f8"),
    np.array([1, 2, 3], np.uint16),
    np.broadcast_to(np.array([1.0, 2.0, 3.0]), 3),
    pd.Series([1, 2, 3], index=[7, 5, 6], dtype="Int64"),
    torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64, requires_grad=True),
]


@pytest.mark.parametrize("value", FORMS, ids=range(len(FORMS)))
def test_every_kind_of_array_gives_the_same_numbers(value):
    torch.testing.assert_close(as_floats("x", value), torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64))


@pytest.mark.parametrize(
    "value",
    [
        [1, np.nan, 3],
        [1, None, 3],
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        np.ma.array([1, 2, 3], mask=[0, 1, 0]),
    ],
    ids=["nan", "none", "na", "masked"],
)
def test_a_missing_value_is_named_by_its_place(value):
    with pytest.raises(ValueError, match="real has NaN at position 1"):
        as_floats("real", value)


@pytest.mark.parametrize("value", [[[1, 2], [3]], ["a"], [1j], 3.0])
def test_what_is_no_sample_is_refused(value):
    with pytest.raises(ValueError, match="real must"):
        as_floats("real", value)


def test_batches_must_broadcast():
    with pytest.raises(ValueError, match=r"real \(2,\), synthetic \(3,\)"):
        Samples({"real": np.zeros((2, 5)), "synthetic": np.zeros((3, 9))})


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_auto_falls_back_and_says_so_while_cuda_is_an_error(caplog):
    assert choose_device("auto").type == "cpu"
    assert "runs on the CPU" in caplog.text
    with pytest.raises(ValueError, match="no CUDA device"):
        choose_device("cuda")


def test_text_stays_text():
    assert printable("caf\u00e9\x1b[2J") == "caf\u00e9\\x1b[2J"
    assert [spreadsheet_cell(x) for x in ("=1+1", "-1.5", "-a", -2, "a")] == ["'=1+1", "-1.5", "'-a", -2, "a"]


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_column_of_times_is_no_column_of_numbers(library):
    frame = pytest.importorskip(library).DataFrame({"x": [0.5], "when": [datetime.datetime(2020, 1, 1)]})
    with pytest.raises(ValueError, match="its column 'when' does not"):
        as_floats("real", frame)
