import json
import sys
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gespi_pipelines.clip import imagenet
from gespi_pipelines.flux.classes import choose_classes, folder_name


@pytest.fixture
def choose(out):
    def run(classes=None, classes_file=None, like=None, preset=None, template="A photo of a {}"):
        return choose_classes(out, classes, classes_file, like, preset, template)

    return run


def test_odd_names_stay_inside_the_folder_and_stay_text_in_prompts(make, out):
    folders = {
        "../up": "_._up",
        "..": "__",
        "/a\\b": "_a_b",
        "St. Bernard": "St. Bernard",
        "crème brûlée": "crème brûlée",
        "{0} {} %s $x": "{0} {} %s $x",
        "manifest.json": "_manifest.json",
        "NUL": "_NUL",
    }
    make(list(folders), per_class=1, steps=1, batch_size=8, template="{a} {}")
    assert [path.name for path in out.parent.iterdir()] == ["out"]
    assert {path.parent.name for path in out.glob("*/00000.png")} == set(folders.values())
    for name, folder in folders.items():
        assert json.loads((out / folder / "manifest.json").read_bytes())["prompt"] == "{a} " + name


@given(st.text(min_size=1) | st.text("./\\é ", min_size=1), st.sampled_from([1, 200]))
def test_any_name_gives_one_visible_component(text, repeats):
    name = folder_name(text * repeats)
    assert 0 < len(name.encode()) <= 255
    assert not name.startswith(".")
    assert not set(name) & set("/\\\0\n\x1b")


@pytest.mark.parametrize(
    ("classes", "message"),
    [
        (["a/b", "a_b"], "would share the folder 'a_b'"),
        (["Cat", "cat"], "would share the folder"),
        (["é", "e\u0301"], "given twice"),
        (["cat", " "], "is no class name"),
        ([3], "is no class name"),
        (["class_0", "class_1"], "numbers and no names"),
        (["dog=151-268"], "lists a classifier's outputs"),
        ([], "names no class"),
        (None, "exactly one way"),
    ],
)
def test_bad_classes(choose, classes, message):
    with pytest.raises(ValueError, match=message):
        choose(classes)


def test_one_string_is_one_class(choose):
    assert choose("cat") == {"cat": "cat"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_file_however_saved(choose, tmp_path, encoding, end):
    lines = ["# pets", "café au lait\t", "", " tabby\u00a0cat ", 'crane2\t"crane, the machine"']
    (path := tmp_path / "classes.txt").write_bytes(end.join(lines).encode(encoding))
    expected = {"café au lait": "café au lait", "tabby cat": "tabby cat", "crane2": "crane, the machine"}
    assert choose(classes_file=path) == expected


def test_a_fault_in_a_file_is_placed(choose, tmp_path):
    (path := tmp_path / "classes.txt").write_text("cat\n\ncat\n")
    with pytest.raises(ValueError, match=r"classes\.txt, line 3: 'cat' is given twice"):
        choose(classes_file=path)


def test_a_real_folders_names_are_kept(choose, tmp_path):
    decomposed = unicodedata.normalize("NFD", "café")
    for name in ("golden_retriever", decomposed, ".cache", "__MACOSX"):
        (tmp_path / "real" / name).mkdir(parents=True)
    (tmp_path / "real" / "notes.txt").touch()
    assert choose(like=tmp_path / "real") == {decomposed: "café", "golden_retriever": "golden retriever"}
    with pytest.raises(ValueError, match="among the real ones"):
        choose(like=tmp_path)
    with pytest.raises(ValueError, match="has no subfolders"):
        choose(like=tmp_path / "real" / ".cache")


def test_numbered_folders_need_words_unless_the_numbers_are_meant(choose, tmp_path, caplog):
    for name in "01":
        (tmp_path / "real" / name).mkdir(parents=True)
    with pytest.raises(ValueError, match=r"'A photo of a 0'.*FOLDER=WORDS"):
        choose(like=tmp_path / "real")
    (path := tmp_path / "classes.txt").write_text("0=construction crane\n1 = owl\nE=mc2\ta formula\n")
    assert choose(classes_file=path) == {"0": "construction crane", "1": "owl", "E=mc2": "a formula"}
    assert not caplog.text
    assert choose(like=tmp_path / "real", template="The digit {}") == {"0": "0", "1": "1"}
    assert "'The digit 0'" in caplog.text


@pytest.mark.parametrize("name", ["0", "crane=construction crane"])
def test_a_folder_that_was_begun_with_such_a_name_resumes(choose, out, caplog, name):
    (out / name).mkdir(parents=True)
    (out / name / "manifest.json").touch()
    assert choose([name]) == {name: name}
    assert name in caplog.text


def test_wordnet_ids_name_the_folder_and_words_the_prompt(choose, tmp_path):
    pytest.importorskip("open_clip")
    preset = choose(preset="paper")
    assert (len(preset), preset["n01440764"], preset["n02110185"]) == (30, "tench", "Siberian Husky")
    (tmp_path / "real" / "n02110185").mkdir(parents=True)
    assert choose(like=tmp_path / "real") == {"n02110185": "Siberian Husky"}
    with pytest.raises(ValueError, match="none of ImageNet's"):
        choose(["n00000001"])


def test_the_preset_without_the_vision_extra_is_one_line(gespi, out, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "timm", None)
    imagenet.wordnet_ids.cache_clear()
    code, _, message = gespi("generate", "--preset", "paper", "--out", out, "--model", tmp_path)
    assert (code, message.count("\n")) == (2, 1)
    assert "pip install '.[vision]'" in message
