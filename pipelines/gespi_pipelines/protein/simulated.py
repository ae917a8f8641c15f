"""Made-up proteins, to try a study before any structure is at hand. They say nothing about AlphaFold."""

import numpy as np
import torch

from gespi_pipelines.protein.curves import loss_curve, plddt_grid, provenance
from gespi_torch import ScoreFile
from gespi_torch.core import whole


def simulated_curves(
    proteins: int = 38, homologues: int = 150, *, seed: int = 0
) -> tuple[ScoreFile, ScoreFile]:
    """Real and synthetic score files like those of `real_curves` and `synthetic_curves`.

    A protein has 100 to 400 residues whose pLDDT scatters around a level of its own, and errors that grow
    as pLDDT falls. Its homologues have levels near its own. A protein with more than half of its residues
    wrong is drawn again, so the bound 0.5 holds.

    Args:
        proteins: How many real proteins.
        homologues: How many a protein has on average. The counts differ widely.

    >>> real, synthetic = simulated_curves(5, 20)
    >>> tuple(real.scores.shape), set(synthetic.details["groups"]) <= set(real.ids)
    ((5, 202), True)
    """
    generator, lambdas = np.random.default_rng(whole("seed", seed)), plddt_grid()

    def curves(level: float) -> tuple[np.ndarray, np.ndarray]:
        while True:
            logits = generator.normal(level + generator.normal(0, 0.25), 0.9, generator.integers(100, 401))
            plddt = 100 / (1 + np.exp(-logits))
            errors = np.exp(generator.normal(generator.normal(1.5, 0.2) - 0.45 * logits, 0.5))
            if (result := loss_curve(plddt, errors, lambdas))[0][0] <= 0.5:
                return result

    def pool(levels: np.ndarray, ids: list[str], **details: object) -> ScoreFile:
        losses, costs = torch.from_numpy(np.stack([curves(level) for level in levels], 1))
        extras = {"lambdas": torch.from_numpy(lambdas), "costs": costs}
        return ScoreFile(losses, None, ids, (), provenance(3.0) | {"simulated": True}, details, extras)

    levels = generator.uniform(1.2, 2.6, whole("proteins", proteins, least=1))
    names = [f"simulated-{i + 1}" for i in range(len(levels))]
    counts = generator.geometric(1 / whole("homologues", homologues, least=1), len(levels))
    groups = np.repeat(names, counts).tolist()
    ids = [f"{group}/{i + 1}" for i, group in enumerate(groups)]
    return pool(levels, names), pool(np.repeat(levels, counts), ids, groups=groups)
