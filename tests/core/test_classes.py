import numpy as np
import pandas as pd
import pytest
import torch

from gespi_torch.core.classes import class_list, class_numbers

WORDS = ["owl", "ant", "owl"]


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        (WORDS, ["ant", "owl"]),
        (np.array(WORDS, "S"), ["ant", "owl"]),
        (pd.Series(WORDS, index=[7, 2, 5]), ["ant", "owl"]),
        (pd.Categorical(WORDS, categories=["owl", "bee", "ant"]), ["ant", "owl"]),
        ([1, 0, 1], ["yes", "no"]),
        (torch.tensor([2, 1, 2]), [1, 2]),
        ([torch.tensor(0), torch.tensor(1), torch.tensor(0)], [1, 0]),
        (pd.array([7, -1, 7], "Int64"), [-1.0, 7.0]),
        (np.float32([0.1, 3, 0.1]), [3, 0.1]),
        ([2.0, 1.0, 2.0], ["1", "2"]),
        ([False, True, False], [1, 0]),
        ([2**62 + 1, 2**62, 2**62 + 1], [2**62, 2**62 + 1]),
    ],
)
def test_labels_of_any_kind(labels, classes):
    assert class_numbers("labels", labels, class_list(classes)).tolist() == [1, 0, 1]


def test_shapes_are_kept():
    assert class_numbers("labels", [WORDS, WORDS], ["owl", "ant"]).tolist() == [[0, 1, 0]] * 2
    assert class_numbers("labels", [], ["owl"]).shape == (0,)


@pytest.mark.parametrize(
    "labels",
    [
        ["owl", None],
        ["owl", np.nan],
        pd.Categorical(["owl", None]),
        pd.array([1, None], "Int64"),
        torch.tensor([1, np.nan]),
        np.ma.masked_equal([1, 0], 0),
    ],
)
def test_a_missing_label_is_named(labels):
    with pytest.raises(ValueError, match="missing value at position 1"):
        class_numbers("labels", labels, ["owl", "nan", "None"])


def test_numbers_that_could_be_names_or_places():
    classes = ["1", "0"]
    with pytest.raises(ValueError, match="names, or their places"):
        class_numbers("labels", [0, 1], classes)
    assert class_numbers("labels", [0, 1], classes, numbers="names").tolist() == [1, 0]
    with pytest.warns(UserWarning, match="taken as places"):
        assert class_numbers("labels", [0, 1], classes, numbers="places").tolist() == [0, 1]
    with pytest.raises(ValueError, match="'0', which is not among"):
        class_numbers("labels", [0, 1], [1, 2])


def test_an_unknown_label_and_bad_classes():
    with pytest.raises(ValueError, match="Did you mean 'owl'"):
        class_numbers("labels", ["Owl"], ["ant", "owl"])
    for classes in ("ab", {"a", "b"}, 3, [], [1, "1"], [["a"], ["b"]]):
        with pytest.raises(ValueError, match=r"^classes"):
            class_list(classes)
