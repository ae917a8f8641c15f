"""The rule "abstain where pLDDT < lambda", and a protein's loss and cost at each lambda."""

import math
from typing import Any

import numpy as np

from gespi_pipelines.protein.confidence import as_plddt
from gespi_torch.core import exact


def plddt_grid(step: float = 0.5) -> np.ndarray:
    """Thresholds from 0 to the first beyond 100, at which every residue is abstained on.

    >>> plddt_grid(50)
    array([  0.,  50., 100., 150.])
    """
    size = exact("step", step)
    if not 0.01 <= step <= 100:
        raise ValueError(f"step must lie between 0.01 and 100, not {step}.")
    return np.array([float(i * size) for i in range(100 // size + 2)])


def abstain(plddt: Any, threshold: float) -> np.ndarray:
    """Which residues to distrust: those with pLDDT < threshold. pLDDT on 0..1 is rescaled, with a notice.

    >>> abstain([90, 70, 40], 70)
    array([False, False,  True])
    """
    if math.isnan(threshold := float(threshold)):
        raise ValueError("threshold is NaN. Give a pLDDT on 0..100, or infinity to abstain on all.")
    return as_plddt("plddt", plddt) < threshold


def loss_curve(
    plddt: Any, errors: Any, lambdas: Any, *, cutoff: float = 3.0
) -> tuple[np.ndarray, np.ndarray]:
    """The loss and the cost of the GESPI paper's protein experiment, at each lambda.

    The loss is the share of residues with error > cutoff and pLDDT >= lambda: wrong, yet accepted.
    The cost is the share with pLDDT < lambda: abstained on.

    >>> loss_curve([40, 60, 80, 90], [9, 1, 5, 3], [0, 80, 81])
    (array([0.5 , 0.25, 0.  ]), array([0.  , 0.5 , 0.75]))
    """
    plddt, errors = as_plddt("plddt", plddt), np.asarray(errors, dtype=np.float64)
    if errors.shape != plddt.shape:
        raise ValueError(f"errors has shape {errors.shape} and plddt {plddt.shape}. Give one a residue.")
    if (bad := ~(errors >= 0)).any():
        raise ValueError(f"errors has {errors[bad][0]} at position {bad.argmax() + 1}. Give distances.")
    lambdas = np.asarray(lambdas, dtype=np.float64)
    if np.isnan(lambdas).any():
        raise ValueError("lambdas has a NaN. Give pLDDT thresholds, such as plddt_grid().")
    wrong = np.sort(plddt[errors > as_cutoff(cutoff)])
    accepted = len(wrong) - np.searchsorted(wrong, lambdas)
    return accepted / len(plddt), np.searchsorted(np.sort(plddt), lambdas) / len(plddt)


def as_cutoff(cutoff: float) -> float:
    if exact("cutoff", cutoff) <= 0:
        raise ValueError(f"cutoff must be a positive distance in angstroms, not {cutoff}.")
    return float(cutoff)


def provenance(cutoff: float) -> dict[str, Any]:
    """What real and synthetic curves must agree on."""
    return {"pipeline": "protein", "threshold_on": "pLDDT", "cutoff_angstroms": as_cutoff(cutoff)}
