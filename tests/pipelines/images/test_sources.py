"""The same images, kept in every way, give the folder's scores."""

import io
import json
import tarfile

import numpy as np
import pandas
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from PIL import Image
from torch.utils import data

from gespi_pipelines.clip import score_images
from gespi_pipelines.images import find_images
from tests.pipelines.images import tiny
from tests.pipelines.images.test_job import watched

vision = pytest.importorskip("torchvision")
CLASSES = ["cat", "dog", "owl"]
LABELS = [name for name in CLASSES for _ in range(2)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tiny.save_images(tmp_path_factory.mktemp("images"), count=2)


@pytest.fixture(scope="module")
def paths(folder):
    return sorted(folder.glob("*/*.png"))


@pytest.fixture(scope="module")
def expected(folder):
    return score_images(folder, tiny.model_of("timm"), score="lac")


def assert_same(file, expected):
    assert (file.classes, file.labels.tolist()) == (expected.classes, expected.labels.tolist())
    torch.testing.assert_close(file.scores, expected.scores, atol=1e-6, rtol=0)


def arrays(paths):
    return np.stack([np.asarray(Image.open(path)) for path in paths])


def image_folder(paths, transform=None):
    return vision.datasets.ImageFolder(paths[0].parents[1], transform)


def only(paths, *classes):
    """A dataset that numbers these classes from 0."""

    class Some(vision.datasets.ImageFolder):
        def find_classes(self, _):
            return list(classes), {name: number for number, name in enumerate(classes)}

    return Some(paths[0].parents[1])


def preprocessed(paths):
    settings = tiny.model_of("timm").provenance["preprocessing"]
    return image_folder(paths, tiny.timm.data.create_transform(**settings))


class Stream(data.IterableDataset):
    classes = CLASSES

    def __init__(self, paths):
        self.samples = ({"image": x, "label": i // 2} for i, x in enumerate(arrays(paths)))

    def __iter__(self):
        return self.samples


IN_MEMORY = {
    "paths": lambda paths: find_images(paths, labels=LABELS),
    "pairs": lambda paths: [(str(path), label) for path, label in zip(paths, LABELS, strict=True)],
    "folders": lambda paths: sorted({path.parent for path in paths}),
    "pattern": lambda paths: f"{paths[0].parents[1]}/*",
    "by label": lambda paths: {"cat": paths[0].parent, "dog": paths[2:4], "owl": paths[4:]},
    "columns": lambda paths: {"image": paths, "label": [label.encode() for label in LABELS]},
    "Pillow": lambda paths: (list(map(Image.open, paths)), LABELS),
    "generator": lambda paths: zip(map(Image.open, paths), LABELS, strict=True),
    "array": lambda paths: (arrays(paths), np.array(LABELS)),
    "tensors": lambda paths: find_images(
        data.TensorDataset(torch.from_numpy(arrays(paths)).movedim(-1, 1), torch.arange(6) // 2),
        label_names=CLASSES,
    ),
    "Dataset": image_folder,
    "colours from 0 to 1": lambda paths: image_folder(paths, vision.transforms.ToTensor()),
    "preprocessed": preprocessed,
    "Subset": lambda paths: data.Subset(image_folder(paths), range(6)),
    "ConcatDataset": lambda paths: data.ConcatDataset([only(paths, "cat"), only(paths, "dog", "owl")]),
    "Series in another order": lambda paths: (pandas.Series(paths), pandas.Series(LABELS)[::-1]),
    "labels in another order": lambda paths: find_images(
        pandas.Series(paths), labels=pandas.Series(LABELS)[::-1]
    ),
    "shuffled DataLoader": lambda paths: data.DataLoader(
        preprocessed(paths), 4, shuffle=True, drop_last=True
    ),
    "workers": lambda paths: data.DataLoader(preprocessed(paths), 4, num_workers=1),
    "own collate_fn": lambda paths: data.DataLoader(image_folder(paths), 4, collate_fn=list),
    "DataLoader of a stream": lambda paths: data.DataLoader(Stream(paths), 4),
}


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")  # from a worker that failed
@pytest.mark.parametrize("kind", IN_MEMORY)
def test_images_in_memory(paths, expected, kind):
    state = torch.get_rng_state()
    assert_same(
        score_images(IN_MEMORY[kind](paths), tiny.model_of("timm"), score="lac", batch_size=4), expected
    )
    assert torch.equal(torch.get_rng_state(), state)


def test_a_loaders_sampler_chooses_the_images(paths):
    loader = data.DataLoader(preprocessed(paths), sampler=data.SubsetRandomSampler([5, 0]))
    assert [(item.id, item.label) for item in find_images(loader).items] == [("0", "cat"), ("5", "owl")]


def test_images_in_memory_resume_by_their_content(tmp_path):
    (model, seen), pixels, out = watched(), tiny.pixels(4), tmp_path / "scores"
    assert score_images(pixels, model, out=out, shard="1/2") is None
    pixels[1] += 1
    file = score_images(pixels, model, out=out)
    assert seen == [2, 3]
    torch.testing.assert_close(file.scores, score_images(pixels, model).scores)
    assert file.provenance["preprocessing"] == "done by the caller"


@pytest.mark.parametrize(
    ("images", "message"),
    [
        ([], "is empty"),
        ({"train": data.TensorDataset(tiny.pixels())}, "one split"),
        (3, "holds no images"),
        (["a.png", "./a.png"], "listed twice"),
        (torch.full((2, 3, 8, 8), 200.0), "bit_depth=8"),
        ([{"photo": "a.png"}], "path_column"),
        ([("a.png", 0.5)], "is no label"),
        ([("a.png", "cat"), ("b.png", None)], "b.png has no label"),
        (data.DataLoader(tiny.pixels(), sampler=[0, 0]), "some images twice"),
    ],
)
def test_bad_images_in_memory_are_named(images, message):
    with pytest.raises(ValueError, match=message):
        find_images(images)


def save_parquet(path, paths):
    """As Hugging Face's `datasets` does."""
    features = {"img": {"_type": "Image"}, "label": {"names": CLASSES, "_type": "ClassLabel"}}
    columns = {
        "img": [{"bytes": x.read_bytes(), "path": x.name} for x in paths],
        "label": [CLASSES.index(x.parent.name) for x in paths],
    }
    table = pa.table(columns, metadata={"huggingface": json.dumps({"info": {"features": features}})})
    pq.write_table(table, path, row_group_size=2)


def save_tar(path, paths, note=lambda label: {"cls": label}, name="{0}{1}"):
    with tarfile.open(path, "w:gz" if path.suffix == ".gz" else "w") as tar:
        for image in paths:
            key, label = name.format(image.parent.name, image.stem), image.parent.name
            members = {"png": image.read_bytes()} | {x: text.encode() for x, text in note(label).items()}
            for kind, content in members.items():
                member = tarfile.TarInfo(f"{key}.{kind}")
                member.size = len(content)
                tar.addfile(member, io.BytesIO(content))


SHARDS = {
    "parquet": save_parquet,
    "tar": save_tar,
    "tar.gz": lambda *x: save_tar(
        *x, note=lambda label: {"json": json.dumps({"label": label}), "txt": "a caption"}
    ),
}


@pytest.mark.parametrize("kind", SHARDS)
def test_shards_are_found_shared_and_resumed_as_folders_are(paths, expected, tmp_path, kind):
    (folder := tmp_path / "data").mkdir()
    files = [folder / f"train-0{number}.{kind}" for number in range(2)]
    SHARDS[kind](files[0], paths[:5])
    SHARDS[kind](files[1], paths[5:])
    (model, seen), options = watched(), {"out": tmp_path / "scores", "score": "lac"}
    assert score_images(files, model, shard="1/4", **options) is None
    assert score_images(f"{folder}/train-{{00..01}}.{kind}", model, shard="2/4", **options) is None
    assert_same(score_images(f"{folder}/*", model, **options), expected)
    SHARDS[kind](files[1], paths[5:])
    assert_same(score_images(folder, model, **options), expected)
    assert seen == [2, 1, 3, 1]
    SHARDS[kind](folder / f"test-00.{kind}", paths[:1])
    with pytest.raises(ValueError, match="several splits"):
        find_images(folder)


def test_a_tar_of_class_folders_is_the_folder(folder, paths, tmp_path):
    save_tar(tmp_path / "a.tar", paths, note=lambda _: {}, name="./{0}/{1}")
    first, second = (score_images(x, tiny.model_of("timm")) for x in (tmp_path / "a.tar", folder))
    assert first.ids == second.ids
    assert_same(first, second)


@pytest.mark.parametrize(
    ("kind", "kept"), [("parquet", 3000), ("tar", 3000), ("tar", 3584), ("tar.gz", 3000)]
)
def test_a_shard_that_is_cut_short_is_refused(paths, tmp_path, kind, kept):
    SHARDS[kind](path := tmp_path / f"a.{kind}", paths)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match="is damaged"):
        find_images(path)


def test_the_command_reads_parquet_and_names_a_bad_row(gespi, paths, tmp_path):
    table = pa.table({"jpg": [paths[0].read_bytes(), None], "species": ["cat", "dog"], "size": [1, 2]})
    pq.write_table(table, path := tmp_path / "a.parquet")
    command = (
        "scores",
        path,
        "--model",
        tiny.folder_of("timm"),
        "--out",
        tmp_path / "a",
        "--label-column=species",
    )
    assert "a.parquet, row 1 cannot be read" in gespi(*command)[2]
    assert "columns 'jpg', 'species'" in gespi(*command, "--skip-corrupt")[1]
