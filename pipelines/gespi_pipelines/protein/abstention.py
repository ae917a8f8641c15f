"""A calibrated threshold, applied to a new prediction."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from gespi_pipelines.protein import chimerax
from gespi_pipelines.protein.confidence import plddt_of
from gespi_pipelines.protein.errors import residue_names
from gespi_pipelines.protein.listing import as_csv
from gespi_pipelines.protein.structures import Structure, read_structure
from gespi_pipelines.protein.thresholds import as_threshold
from gespi_torch.files import PathLike, refuse_overwriting, replacing, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Abstention:
    """The residues of a prediction to distrust. Print it for their numbers.

    Attributes:
        residues: A row a residue: `chain`, `residue`, `amino_acid`, `plddt` and `abstain`.
        threshold: Residues with a lower pLDDT are abstained on.
    """

    residues: pd.DataFrame
    threshold: float
    _structure: Structure
    _inputs: tuple[PathLike, ...] = field(default=())

    @property
    def share(self) -> float:
        """The share of residues abstained on."""
        return float(self.residues["abstain"].mean())

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON values, with each chain's distrusted residues. An infinite threshold is "inf"."""
        chains = self.residues.groupby("chain", sort=False)
        return {
            "threshold": self.threshold if math.isfinite(self.threshold) else "inf",
            "residues": len(self.residues),
            "share": self.share,
            "abstain": {chain: list(own["residue"][own["abstain"]]) for chain, own in chains},
        }

    def plot(self) -> "Figure":
        """pLDDT along the sequence, coloured by the decision."""
        from gespi_torch.plots import plot_plddt

        return plot_plddt(self.residues, self.threshold, Path(self._structure.path).name)

    def save(self, folder: PathLike) -> None:
        """Write `residues.csv`, `plddt.png`, `plddt.pdf` and `colour.cxc`, a ChimeraX script.

        The script opens `structure.pdb` or `structure.cif`, a copy of the prediction, so the folder can be
        moved and the name of the user's file never becomes part of a command.
        """
        folder, structure = Path(folder), self._structure
        copy = f"structure{structure.suffix}"
        script = chimerax.script(self.residues, self.threshold, copy, chain_count=len(structure.chains))
        texts = {"residues.csv": as_csv(self.residues), "colour.cxc": script, copy: structure.text}
        if (
            (folder / copy).exists()
            and Path(structure.path).exists()
            and (folder / copy).samefile(structure.path)
        ):
            del texts[copy]
        for name in (*texts, "plddt.png", "plddt.pdf"):
            refuse_overwriting(folder / name, structure.path, *self._inputs)
        for name, text in texts.items():
            write_atomically(folder / name, text)
        figure = self.plot()
        for form in ("png", "pdf"):
            with replacing(folder / f"plddt.{form}") as temporary:
                figure.savefig(temporary, format=form, dpi=150)

    def __repr__(self) -> str:
        count, total = self.residues["abstain"].sum(), len(self.residues)
        lines = [
            f"Distrust {count:,} of {total:,} residues ({self.share:.1%}): pLDDT below {self.threshold:g}."
        ]
        for chain, numbers in self.to_dict()["abstain"].items():
            lines.append(f"Chain {chain or '(unnamed)'}: {', '.join(chimerax.ranges(numbers)) or 'none'}")
        return "\n".join(lines)


def apply_threshold(
    predicted: PathLike, threshold: Any, *, plddt: PathLike | None = None, chain: str | None = None
) -> Abstention:
    """Abstain on the residues of a prediction whose pLDDT is below the threshold.

    Args:
        predicted: A PDB or mmCIF file.
        threshold: A pLDDT on 0..100, the `Decision` of `risk_threshold`, or the path of a calibration
            that `gespi calibrate --out` saved. Infinity abstains on every residue.
        plddt: A JSON file or Boltz's .npz to take pLDDT from, in place of the B-factors.
        chain: By default all protein chains.
    """
    level, structure = as_threshold(threshold), read_structure(predicted)
    names = [pd.DataFrame({"chain": x.name, **residue_names(x)}) for x in structure.select(chain)]
    residues = pd.concat(names, ignore_index=True).assign(plddt=plddt_of(structure, chain, plddt))
    inputs = tuple(x for x in (plddt, threshold) if isinstance(x, str | os.PathLike))
    return Abstention(residues.assign(abstain=residues["plddt"] < level), level, structure, inputs)
