"""A pLDDT threshold from what a user has: a number, a decision or a saved calibration."""

import logging
import math
import os
from pathlib import Path
from typing import Any

from gespi_torch import Decision
from gespi_torch.files import PathLike, load_calibration
from gespi_torch.files.cells import number as parse_number


def as_threshold(threshold: Any) -> float:
    if isinstance(threshold, Decision):
        return _checked("threshold", threshold.gespi)
    if isinstance(threshold, str) and (typed := parse_number(threshold, ".")) is not None:
        threshold = typed
    if isinstance(threshold, str | os.PathLike):
        return _calibrated(threshold)
    return _on_percent_scale("threshold", threshold)


def _calibrated(path: PathLike) -> float:
    if not Path(path).exists():
        raise ValueError(f"threshold must be a number such as 72.5 or a file, but {path} is neither.")
    saved, log = load_calibration(path), logging.getLogger("gespi_torch")
    if saved.kind != "risk" or saved.provenance.get("threshold_on", "pLDDT") != "pLDDT":
        raise ValueError(f"{path} is not a threshold on pLDDT. Calibrate on the curves of gespi protein.")
    if saved.provenance.get("simulated"):
        log.warning(f"{path} was calibrated on simulated curves, so it promises nothing for a real protein.")
    elif (cutoff := saved.provenance.get("cutoff_angstroms")) is not None:
        log.info(
            f"{path}: over proteins like the calibration's, the expected share of residues that are accepted "
            f"and wrong by more than {cutoff} angstroms is at most {saved.alpha + saved.epsilon:g}."
        )
    # Curves from elsewhere may have had their lambdas on 0..1.
    check = _checked if "threshold_on" in saved.provenance else _on_percent_scale
    return check(f"The threshold of {path}", saved.thresholds[0])


def _on_percent_scale(name: str, value: Any) -> float:
    if 0 < (number := _checked(name, value)) < 1:
        raise ValueError(f"{name} must be on 0..100, not on 0..1. For {number:g}, write {100 * number:g}.")
    return number


def _checked(name: str, value: Any) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not number >= 0:
        raise ValueError(f"{name} must be one pLDDT on 0..100, or infinity, not {value!r:.100}.")
    return number
