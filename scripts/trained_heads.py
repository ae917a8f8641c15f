"""Which heads of two trained models carry "animal" on CIFAKE, by each measure, and does ablating them hurt?

    python scripts/trained_heads.py cifake results

`cifake` has the folders `real/CLASS` and `fake/CLASS`. Scores are kept in `results`, so a run resumes.
"""

import argparse
import hashlib
import random
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

import gespi_torch as gt
from gespi_pipelines.heads import ablate_heads, score_heads
from gespi_pipelines.images import load_model
from gespi_pipelines.images.model import Model

GROUPS = {
    "animal": ("bird", "cat", "deer", "dog", "frog", "horse"),
    "vehicle": ("airplane", "automobile", "ship", "truck"),
}
MEASURES = ("absolute", "signed", "ablation")
RIVALS = 4  # random sets of other heads, for each set that is found


@dataclass(frozen=True)
class Part:
    """`size` images of each group, from the `start`-th of each class on. No two parts share an image."""

    side: str
    start: int
    size: int

    def of(self, data: Path, group: str) -> list[Path]:
        classes = GROUPS[group]
        files = [sorted((data / self.side / name).iterdir()) for name in classes]
        return [files[i % len(classes)][self.start + i // len(classes)] for i in range(self.size)]

    def labelled(self, data: Path) -> list[tuple[Path, str]]:
        return [(path, group) for group in GROUPS for path in self.of(data, group)]


REAL = Part("real", 0, 15)
EXAMPLES = Part("real", 100, 24)
REFERENCE = Part("real", 200, 12)


@dataclass(frozen=True)
class Plan:
    synthetic: Part
    unseen: Part
    ablated_layers: range


# Sized for a CPU, where the second model costs three times as much an image.
PLANS = {
    "facebook/dinov2-small": Plan(Part("fake", 0, 48), Part("real", 300, 24), range(9, 12)),
    "google/vit-base-patch16-224": Plan(Part("fake", 0, 24), Part("real", 300, 12), range(10, 12)),
}


@dataclass(frozen=True)
class Experiment:
    data: Path
    out: Path
    model: Model
    plan: Plan

    @property
    def concepts(self) -> dict[str, Any]:
        """A classifier has its 398 animal outputs. A backbone has only the difference of two means."""
        examples = tuple(EXAMPLES.of(self.data, group) for group in GROUPS)
        return {"animal": examples if self.model.outputs is None else "0-397"}

    def groups(self, part: Part, measure: str) -> tuple[Tensor, Tensor]:
        """The scores of the animals and of the vehicles, each `[layers, heads, images]`."""
        layers = self.plan.ablated_layers
        ablation: dict[str, Any] = {"reference": REFERENCE.labelled(self.data), "layers": layers}
        file = score_heads(
            part.labelled(self.data),
            self.model,
            concepts=self.concepts,
            measure=measure,
            out=self.out / f"{part.side}-{measure}.safetensors",
            batch_size=8,
            **(ablation if measure == "ablation" else {}),
        )
        assert file is not None
        scores = file.scores[:, 0].movedim(0, -1)
        scores = scores[layers] if measure == "ablation" else scores
        return scores[..., file.labels == 0], scores[..., file.labels == 1]

    def gaps(self, sets: list[list[str]]) -> Tensor:
        """With each set ablated, the unseen animals' mean cosine less the unseen vehicles'."""
        digest = hashlib.sha256(str(sets).encode()).hexdigest()[:8]
        path = self.out / f"cosines-{self.plan.unseen.size}-{digest}.safetensors"
        if not path.exists():
            images = self.plan.unseen.labelled(self.data)
            reference = REFERENCE.labelled(self.data)
            cosines = ablate_heads(
                images, self.model, concepts=self.concepts, heads=sets, reference=reference, batch_size=8
            )
            safetensors.torch.save_file({"cosines": cosines[:, 0].contiguous()}, path)
        animals, vehicles = safetensors.torch.load_file(path)["cosines"].chunk(2)
        return animals.mean(0) - vehicles.mean(0)


def names(found: Tensor) -> list[str]:
    return [f"L{layer}H{head}" for layer, head in found.nonzero().tolist()]


def rival(found: Tensor, generator: random.Random) -> Tensor:
    """As many other heads, from the same layers. If a layer has none left, from the nearest that has."""
    free, chosen = ~found, torch.zeros_like(found)
    for layer, _ in found.nonzero().tolist():
        open_layers = free.any(1).nonzero().flatten().tolist()
        nearest = min(open_layers, key=lambda other: (abs(other - layer), -other))
        head = generator.choice(free[nearest].nonzero().flatten().tolist())
        free[nearest, head], chosen[nearest, head] = False, True
    return chosen


def report(experiment: Experiment) -> None:
    found, counts = {}, {}
    for measure in MEASURES:
        real, synthetic = (experiment.groups(part, measure) for part in (REAL, experiment.plan.synthetic))
        single, stepped = (
            gt.permutation_scan(real, synthetic, alpha=0.1, epsilon=0.05, seed=0, step_down=step_down)
            for step_down in (False, True)
        )
        counts[measure] = " | ".join(f"{x.only_real.sum()}, {x.gespi.sum()}" for x in (single, stepped))
        earlier = experiment.plan.ablated_layers[0] if measure == "ablation" else 0
        found[measure] = torch.nn.functional.pad(stepped.gespi, (0, 0, earlier, 0))
    generator = random.Random(0)
    sets = [
        names(heads)
        for own in found.values()
        for heads in (own, *(rival(own, generator) for _ in range(RIVALS)))
    ]
    gaps = experiment.gaps([[], *sets])
    lost = (1 - gaps[1:] / gaps[0]).view(len(MEASURES), 1 + RIVALS)
    print(f"\n### {experiment.model.name}: the unseen images' gap in cosine is {gaps[0]:.3f}\n")
    print("| Measure | Single step: real alone, GESPI | Step-down | Gap lost without them | Without others |")
    print("|---|---|---|---|---|")
    for measure, shares in zip(MEASURES, lost, strict=True):
        others = f"{shares[1:].mean():.1%} ({shares[1:].min():.1%} to {shares[1:].max():.1%})"
        print(f"| `{measure}` | {counts[measure]} | {shares[0]:.1%} | {others} |")
    for measure, heads in found.items():
        print(f"\n{measure}: {', '.join(names(heads)) or 'none'}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--model", action="append", choices=PLANS, help="By default, both.")
    arguments = parser.parse_args()
    for name in arguments.model or PLANS:
        out = arguments.out / Path(name).name
        report(Experiment(arguments.data, out, load_model(name), PLANS[name]))


if __name__ == "__main__":
    main()
