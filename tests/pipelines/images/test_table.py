import pytest

from gespi_pipelines.images import find_images
from gespi_pipelines.images.options import class_entries, meanings

EXPECTED = [("a/1.png", "cat"), ("a/\xe9.JPG", "dog"), ("b/3.png", "owl")]


@pytest.fixture
def table(tmp_path):
    for name, _ in EXPECTED:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()

    def read(text, encoding="utf-8", **options):
        (tmp_path / "images.csv").write_text(text, encoding)
        items = find_images(tmp_path / "images.csv", **options).items
        assert [item.path for item in items] == [str(tmp_path / name) for name, _ in EXPECTED]
        return [(item.id, item.label) for item in items]

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("path,label\na/1.png,cat\na/\xe9.JPG,dog\nb/3.png,owl\n", "utf-8"),
        ("a/1.png,cat\na/\xe9.JPG,dog\nb/3.png,owl\n", "utf-8-sig"),
        ("a/1.png cat\na/e\u0301.JPG dog\nb/3.png owl\n", "utf-8"),
        ("Species;Photo\r\ncat;a\\1.png\r\ndog;a\\\xe9.JPG\r\nowl;b\\3.png\r\n", "cp1252"),
        ("\tfile\twidth\tClass\n0\ta/1.png\t9\tcat\n1\ta/\xe9.JPG\t9\tdog\n2\tb/3.png\t9\towl\n", "utf-16"),
    ],
)
def test_a_table_however_saved(table, text, encoding):
    assert table(text, encoding) == EXPECTED


def test_columns_are_chosen_or_absent(table):
    text = "photo,split,kind\na/1.png,val,cat\na/\xe9.JPG,val,dog\nb/3.png,val,owl\n"
    assert table(text, label_column="kind") == EXPECTED
    with pytest.raises(ValueError, match="--label-column"):
        table(text)
    assert table("a/1.png\na/\xe9.JPG\nb/3.png\n") == [(name, None) for name, _ in EXPECTED]


def test_ids_may_lack_their_extension(table, tmp_path):
    bare = [(name.rpartition(".")[0], label) for name, label in EXPECTED]
    assert table("id,breed\na/1,cat\na/\xe9,dog\nb/3,owl\n") == bare
    (tmp_path / "b/3.jpg").touch()
    with pytest.raises(ValueError, match=r"could be '3\.jpg', '3\.png'"):
        table("id,breed\na/1,cat\nb/3,owl\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("path,label\na/1.png,cat\nb/../a/1.png,cat\n", "row 3.*listed before"),
        ("path,label\na/1.png,cat\nb/3.png,\n", "row 3.*Give a label"),
        ("path,label\n1.png,cat\n3.png,owl\n", "--root"),
        ("path,label\na/1.png,cat\nb/3.png,Cat\n", "differ only in case: 'cat'"),
        ("path,label\na/1.png,cat\nb/3.png,owl\nnotes,2\n", "row 4.*no image's path"),
        ("x,label\n1,cat\n3,owl\n", "--path-column"),
    ],
)
def test_faults_are_placed(table, text, message):
    with pytest.raises(ValueError, match=message):
        table(text)


def test_a_spreadsheets_list_of_classes(tmp_path, caplog):
    (path := tmp_path / "classes.csv").write_text('Class name\n"dog=1, 2"\ncrane,a bird\n')
    assert class_entries("--classes", [str(path)]) == ["Class name", "dog=1, 2", "crane,a bird"]
    columns, header = caplog.messages
    assert "line 3 is read as one class" in columns
    assert "If it is a header" in header


def test_a_file_of_classes(tmp_path):
    (path := tmp_path / "classes.txt").write_text(
        "caf\xe9\r\n\r\n dog = 1, 2 \r\nn1\towl, small\r\n", "utf-16"
    )
    entries = class_entries("--classes", [str(path), "a, b"])
    assert meanings("--classes", entries) == {
        "caf\xe9": None,
        "dog": "1, 2",
        "n1": "owl, small",
        "a": None,
        "b": None,
    }
