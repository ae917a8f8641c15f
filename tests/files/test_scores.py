from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import gespi_torch as gt
from gespi_torch.files.scores import require_same_provenance

FIXTURE = Path(__file__).parents[1] / "fixtures" / "version-1" / "real.safetensors"


def test_a_version_1_file_opens():
    """The fixture stands for users' stored files. If this fails, mend the code and never the fixture."""
    file = gt.load_scores(FIXTURE)
    assert torch.equal(file.scores, (torch.arange(48).view(24, 2) * 29 % 64) / 64)
    assert file.labels.tolist() == [0, 1] * 12
    assert (file.ids[23], file.classes) == ("real-23", ("cat", "caf\u00e9"))
    assert (file.provenance, file.details) == ({"model": "none"}, {"note": "made-up scores"})
    assert file.extras["weights"].tolist() == [0.5, 0.25]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_everything_comes_back(tmp_path, dtype):
    scores = torch.tensor([[0.1, torch.inf, 3], [-0.0, 5, 6]], dtype=dtype).T
    text = {"ids": ("=1", 'a"b', "\u732b\n"), "classes": ("x", "y"), "provenance": {"prompts": ["a {}"]}}
    gt.save_scores(tmp_path / "a", gt.ScoreFile(scores, [1, 0, 1], extras={"same": scores}, **text))
    file = gt.load_scores(tmp_path / "a")
    assert file.scores.dtype == dtype
    assert torch.equal(file.scores, scores)
    assert torch.equal(file.extras["same"], scores)
    assert file.labels.tolist() == [1, 0, 1]
    assert {name: getattr(file, name) for name in text} == text


def test_a_file_equals_itself_after_saving(tmp_path):
    file = gt.ScoreFile([1.0, 2.0], provenance={"size": (3, 32), "names": {0: "cat"}}, details={"at": (1,)})
    gt.save_scores(tmp_path / "a", file)
    assert {gt.load_scores(tmp_path / "a")} == {file}
    assert file != gt.ScoreFile([1.0, 3.0], provenance=file.provenance, details=file.details)
    assert file != gt.ScoreFile([1.0, 2.0])


def test_a_file_that_was_read_can_be_replaced(tmp_path):
    gt.save_scores(tmp_path / "a", gt.ScoreFile([1.0, 2.0]))
    file = gt.load_scores(tmp_path / "a")
    (tmp_path / "a").write_bytes(b"")
    assert (file.scores.tolist(), file.labels, file.ids) == ([1, 2], None, ("0", "1"))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"scores": [1, np.nan]}, "NaN at position 1"),
        ({"ids": ["a"]}, "1 ids for 2 items"),
        ({"labels": [0]}, "one label an item"),
        ({"labels": [0, 2], "classes": ["a", "b"]}, "numbered 0 to 1"),
        ({"extras": {"labels": [0, 1]}}, "extras cannot be named"),
    ],
)
def test_bad_contents_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        gt.ScoreFile(**{"scores": [1.0, 2.0]} | fields)


def stored(**metadata):
    return safetensors.torch.save({"scores": torch.zeros(1)}, metadata)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "damaged"),
        (b"score\n0.5\n", "not a score file"),
        (FIXTURE.read_bytes()[:-1], "damaged"),
        (stored(model="weights"), "safetensors, but not a score file"),
        (stored(format="gespi-scores", version="1"), "damaged"),
        (stored(format="gespi-scores", version="2"), "version is 2. Upgrade"),
    ],
    ids=["empty", "text", "truncated", "weights", "incomplete", "newer"],
)
def test_other_files_are_refused_by_name(tmp_path, content, message):
    (tmp_path / "x.safetensors").write_bytes(content)
    with pytest.raises(ValueError, match=f"x.safetensors.*{message}"):
        gt.load_scores(tmp_path / "x.safetensors")


def test_a_failed_save_leaves_the_earlier_file(tmp_path):
    gt.save_scores(tmp_path / "a", gt.ScoreFile([1.0]))
    with pytest.raises(ValueError, match="JSON"):
        gt.save_scores(tmp_path / "a", gt.ScoreFile([2.0], details={"x": np.nan}))
    assert gt.load_scores(tmp_path / "a").scores.tolist() == [1]
    assert [path.name for path in tmp_path.iterdir()] == ["a"]


def test_provenance_is_compared_and_details_are_not():
    real = gt.ScoreFile([1.0], provenance={"model": "a", "size": (2, 2)}, details={"when": 1})
    require_same_provenance(real, gt.ScoreFile([2.0], provenance={"size": [2, 2], "model": "a"}), flag="--x")
    with pytest.raises(ValueError, match=r"model is 'a' for real and 'b' for synthetic\..*with --x"):
        require_same_provenance(
            real, gt.ScoreFile([2.0], provenance={"model": "b", "size": [2, 2]}), flag="--x"
        )
