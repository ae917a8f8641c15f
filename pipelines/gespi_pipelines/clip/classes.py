"""The classes that the softmax runs over, and how a model's output becomes their probabilities."""

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from gespi_pipelines.clip.probes import Probe
from gespi_pipelines.clip.prompts import Prompts, templates_of, words_of
from gespi_pipelines.images.model import Model
from gespi_pipelines.images.vocabulary import WORDNET_ID, Vocabulary, imagenet_vocabulary

ClassesArgument = str | Sequence[str] | Mapping[str, Any] | None


@dataclass(frozen=True)
class Classes:
    """The provenance has a key for each class that the user made, so that a difference names the class."""

    names: Sequence[str]
    is_known: Callable[[str], bool]
    find: Callable[[str], int]
    to_probabilities: Callable[[torch.device], Callable[[Tensor], Tensor]]
    provenance: dict[str, Any]


def classes_of(
    model: Model,
    classes: ClassesArgument,
    templates: str | Sequence[str] | None,
    labels: Sequence[str],
    probe: Probe | None,
) -> Classes:
    if isinstance(classes, str) and classes != "imagenet":
        raise ValueError(f"classes must be 'imagenet', a list of names or a dictionary, not {classes!r}.")
    if probe is None and model.encode_text is not None:
        return _zero_shot(model, classes, templates_of(templates), labels)
    outputs = model.outputs if probe is None else _of_probe(model, probe)
    if outputs is None:
        raise ValueError(
            f"{model.name} gives embeddings, and is no classifier. Choose a model that was trained to "
            "classify or a whole CLIP model, or give a linear classifier of its embeddings as --probe."
        )
    if templates is not None:
        raise ValueError(f"{model.name} is a classifier and reads no prompts. Remove the templates.")
    if isinstance(classes, str) and outputs is not imagenet_vocabulary():
        raise ValueError(f"{model.name} does not classify into ImageNet's classes. Leave classes out.")
    meanings = {} if classes is None or isinstance(classes, str) else _meanings(classes)
    found = _pooled(outputs if len(outputs.names) > 1 else _both_sides(outputs), meanings, probe)
    provenance: dict[str, Any] = {} if probe is None else {"probe": [probe.digest, probe.classes]}
    if len(outputs.names) == 1:
        provenance["probabilities"] = "the sigmoid of one logit"
    return replace(found, provenance=found.provenance | provenance)


def _meanings(classes: Any) -> dict[str, Any]:
    pairs = classes.items() if isinstance(classes, Mapping) else [(name, None) for name in classes]
    meanings = {}
    for given, meaning in pairs:
        if (name := unicodedata.normalize("NFC", str(given))) in meanings:
            raise ValueError(f"The class {name!r} is listed twice. List it once.")
        meanings[name] = meaning
    return meanings


def _of_probe(model: Model, probe: Probe) -> Vocabulary:
    if model.outputs is not None:
        raise ValueError(f"{model.name} is a classifier already. For a probe, load it with --backbone.")
    count = max(2, len(probe.weight))
    if probe.classes is not None and len(probe.classes) != count:
        raise ValueError(f"The probe names {len(probe.classes):,} classes, and tells {count:,} apart.")
    return Vocabulary(probe.classes or [str(number) for number in range(count)], numbered=True)


def _both_sides(outputs: Vocabulary) -> Vocabulary:
    """One logit is the log odds of a class, which is number 1, against its absence, which is number 0."""
    (name,) = outputs.names
    return Vocabulary(["0", "1"] if name in ("0", "LABEL_0") else [f"not {name}", name], numbered=True)


def _zero_shot(
    model: Model, classes: ClassesArgument, templates: list[str], labels: Sequence[str]
) -> Classes:
    are_wordnet_ids = bool(labels) and all(map(WORDNET_ID.fullmatch, labels))
    if isinstance(classes, str) or (classes is None and are_wordnet_ids):
        vocabulary, provenance = imagenet_vocabulary(), {"classes": "imagenet"}
        # Some of ImageNet's classes share a name, and are told apart by their labels alone.
        prompts = Prompts(model, [name.casefold() for name in vocabulary.words], vocabulary.words, templates)
    else:
        meanings = _meanings(labels if classes is None else classes)
        if len(meanings) < 2:
            raise ValueError(
                f"CLIP chooses among two or more classes, and there are {len(meanings)}. Give a folder of "
                "class folders, list the classes with --classes, or take those of a score file with --like."
            )
        words = [words_of(name, meaning) for name, meaning in meanings.items()]
        vocabulary = Vocabulary(list(meanings), numbered=not any(name.isdecimal() for name in meanings))
        prompts = Prompts(model, vocabulary.names, words, templates)
        provenance = {f"class {name}": text for name, text in zip(meanings, words, strict=True)}

    def to_probabilities(device: torch.device) -> Callable[[Tensor], Tensor]:
        weights = prompts.weights(device)
        return lambda embeddings: (normalize(embeddings.double(), dim=-1) @ weights.T).softmax(-1)

    return Classes(
        vocabulary.names,
        lambda label: bool(vocabulary.matches(label)),
        lambda label: vocabulary.find(label, "Name its folder after a class, or list it in --classes."),
        to_probabilities,
        provenance | {"prompts": templates},
    )


def _pooled(outputs: Vocabulary, meanings: dict[str, Any], probe: Probe | None) -> Classes:
    """A class that the user defines has the summed probability of its outputs. The others stay as rivals."""
    groups = {name: outputs.select(name if x is None else x) for name, x in meanings.items()}
    own, owners = Vocabulary(list(groups)), dict[int, int]()
    for number, (name, members) in enumerate(groups.items()):
        for output in members:
            if owners.setdefault(output, number) != number:
                both = f"{own.names[owners[output]]!r} and {name!r}"
                raise ValueError(f"The output {output} is in the classes {both}. Give it to one.")
    rest = [output for output in range(len(outputs.names)) if output not in owners]
    places = owners | {output: place for place, output in enumerate(rest, len(groups))}
    example = "151-268" if len(places) > 268 else len(places) - 1

    def find(label: str) -> int:
        mend = f"Or say which of the model's outputs it stands for, as in --classes '{label}={example}'."
        return own.find(label) if own.matches(label) else places[outputs.find(label, mend)]

    def to_probabilities(device: torch.device) -> Callable[[Tensor], Tensor]:
        membership = torch.zeros(len(places), len(groups), dtype=torch.float64, device="cpu")
        membership[list(owners), list(owners.values())] = 1
        membership, others = membership.to(device), torch.tensor(rest, dtype=torch.int64, device=device)

        def probabilities(output: Tensor) -> Tensor:
            logits = output.double() if probe is None else probe.logits(output)
            if logits.shape[1] == 1:
                logits = pad(logits, (1, 0))  # the softmax of (0, z) is the sigmoid
            if logits.shape[1] != len(places):
                raise ValueError(f"The model gives {logits.shape[1]:,} logits for {len(places):,} classes.")
            p = logits.softmax(-1)
            return torch.cat([(p @ membership).clamp(max=1), p[:, others]], dim=-1)

        return probabilities

    return Classes(
        [*groups, *(outputs.names[output] for output in rest)],
        lambda label: bool(own.matches(label) or outputs.matches(label)),
        find,
        to_probabilities,
        {f"class {name}": members for name, members in groups.items()},
    )
