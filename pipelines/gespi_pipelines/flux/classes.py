"""The classes to draw: for each, a folder's name and the words that go into the prompt."""

import hashlib
import logging
import re
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path

from gespi_pipelines.flux.manifest import DEFAULT_TEMPLATE, NAME, prompt_for
from gespi_pipelines.images import imagenet
from gespi_pipelines.images.class_lists import read_class_list
from gespi_pipelines.images.folders import is_hidden
from gespi_torch.core import one_of
from gespi_torch.files import PathLike

logger = logging.getLogger("gespi_torch")

# What Linux, macOS or Windows forbids or hides in a name, or a terminal would obey.
_UNSAFE = re.compile(r'[<>:"/\\|?*\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]|^\.|\.$')
_RESERVED = re.compile(rf"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|{re.escape(NAME)}|__macosx", re.IGNORECASE)
_WORDNET_ID = re.compile(r"n\d{8}")
_WORDLESS = re.compile(r"((class|label|category)[\W_]*)?\d[\d\W_]*", re.IGNORECASE)
_LONGEST_BYTES = 200

Entry = tuple[str, str, str | None]  # where it was given, its label, and its words if they differ


def choose_classes(
    out: Path,
    classes: Iterable[str] | Mapping[str, str] | None,
    classes_file: PathLike | None,
    like: PathLike | None,
    preset: str | None,
    template: str,
) -> dict[str, str]:
    """Each class's folder, and its name."""
    names = _chosen(out, classes, classes_file, like, preset)
    wordless = [name for name in names.values() if _WORDLESS.fullmatch(name)]
    mend = "Say what each means, with FOLDER=WORDS on each line of a --classes-file"
    # Beside other names, or in a template such as "The digit {}", a number may well be meant.
    is_begun = all((out / folder / NAME).exists() for folder in names)
    if len(wordless) == len(names) and template == DEFAULT_TEMPLATE and not is_begun:
        raise ValueError(
            f"The classes have numbers and no names, so the prompts would be like "
            f"{prompt_for(template, wordless[0])!r}. {mend}; or, if the numbers are meant, give a --template."
        )
    if wordless:
        logger.warning(
            "Some prompts are like %r. %s, unless that is meant.", prompt_for(template, wordless[0]), mend
        )
    return names


def _chosen(
    out: Path,
    classes: Iterable[str] | Mapping[str, str] | None,
    classes_file: PathLike | None,
    like: PathLike | None,
    preset: str | None,
) -> dict[str, str]:
    if sum(way is not None for way in (classes, classes_file, like, preset)) != 1:
        raise ValueError(
            "Give the classes in exactly one way: by name, with --classes-file, with --like REAL_FOLDER, "
            "or with --preset paper."
        )
    if like is not None:
        return _of_real_folder(Path(like).expanduser(), out)
    if classes_file is not None:
        return _checked(_of_file(Path(classes_file).expanduser(), out), str(classes_file))
    if classes is None:
        one_of("preset", preset, ("paper",))
        classes = [imagenet.wordnet_ids()[index] for index in imagenet.PAPER_CLASSES]
    if isinstance(classes, Mapping):
        return _checked([("classes", label, words) for label, words in classes.items()], "classes")
    labels = [classes] if isinstance(classes, str) else classes
    return _checked([_entry("classes", label, out) for label in labels], "classes")


def folder_name(label: str) -> str:
    """One visible path component that any file system takes. Accents, spaces and inner dots stay."""
    name = _UNSAFE.sub("_", label)
    if _RESERVED.fullmatch(name):
        name = f"_{name}"
    if len(raw := name.encode()) > _LONGEST_BYTES:
        name = f"{raw[:_LONGEST_BYTES].decode(errors='ignore')}_{hashlib.sha256(raw).hexdigest()[:8]}"
    return name


def _checked(entries: list[Entry], origin: str) -> dict[str, str]:
    classes, labels = {}, dict[str, str]()
    for place, label, words in entries:
        label = _tidy(label, place)
        folder = folder_name(label)
        if (key := folder.casefold()) in labels:  # many file systems ignore case
            if labels[key] == label:
                raise ValueError(f"{place}: {label!r} is given twice. Remove one.")
            raise ValueError(
                f"{place}: {labels[key]!r} and {label!r} would share the folder {folder!r}. Rename one."
            )
        labels[key] = label
        classes[folder] = _words(label, place) if words is None else _tidy(words, place)
    if not classes:
        raise ValueError(f"{origin} names no class. Give at least one.")
    return classes


def _tidy(text: object, place: str) -> str:
    if not isinstance(text, str) or not text.strip() or re.search("[\ud800-\udfff]", text):
        raise ValueError(f"{place}: {text!r} is no class name. Give words in UTF-8, such as 'tabby cat'.")
    return " ".join(unicodedata.normalize("NFC", text).split())


def _words(label: str, place: str) -> str:
    if not _WORDNET_ID.fullmatch(label):
        return label
    if label not in imagenet.wordnet_ids():
        raise ValueError(
            f"{place}: {label} is a WordNet id, but none of ImageNet's 1,000. "
            "Use --classes-file, with ID=WORDS on each line."
        )
    return imagenet.class_names()[imagenet.wordnet_ids().index(label)]


def _of_real_folder(real: Path, out: Path) -> dict[str, str]:
    """Folder names stay exactly as they are, so that the two sides match."""
    if not real.is_dir():
        raise ValueError(f"{real} is no folder. Give --like a folder with one subfolder a class.")
    if out.resolve().is_relative_to(real.resolve()):
        raise ValueError(
            f"{out} would put synthetic images among the real ones in {real}. Give another --out."
        )
    folders = sorted(x.name for x in real.iterdir() if x.is_dir() and not is_hidden(x.name))
    if not folders:
        raise ValueError(f"{real} has no subfolders. Give --like a folder with one subfolder a class.")
    labels = {name: _tidy(name.replace("_", " "), str(real / name)) for name in folders}
    return {name: _words(label, str(real)) for name, label in labels.items()}


def _of_file(path: Path, out: Path) -> list[Entry]:
    entries: list[Entry] = []
    for line in read_class_list(path):
        if line.meaning is None:
            entries.append(_entry(line.place, line.name, out))
        else:
            entries.append((line.place, line.name, line.meaning))
    return entries


def _entry(place: str, text: str, out: Path) -> Entry:
    """NAME, or NAME=WORDS as `gespi scores --classes` takes it."""
    if not isinstance(text, str) or "=" not in text:
        return place, text, None
    if (out / folder_name(_tidy(text, place)) / NAME).exists():
        logger.warning("%s was begun with all of %r as a class's name, and goes on so.", out, text)
        return place, text, None
    label, _, words = text.partition("=")
    if re.fullmatch(r"[\d\s]+([-,][\d\s]+)+", words):
        raise ValueError(
            f"{place}: {text!r} lists a classifier's outputs. Give the name alone, or NAME=WORDS."
        )
    return place, label, words
