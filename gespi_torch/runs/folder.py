"""Taking a run folder into use: a new one, or one that already holds the same run."""

import contextlib
import logging
import shutil
from pathlib import Path

import gespi_torch
from gespi_torch.files.atomic import remove_abandoned, write_atomically, write_once
from gespi_torch.kernels.dispatch import Usage, chosen_kernels
from gespi_torch.runs.blocks import DamagedBlockError, verified
from gespi_torch.runs.plan import Plan
from gespi_torch.runs.record import NAME, NO_EFFECT, Record

logger = logging.getLogger("gespi_torch")
_OF_THE_LATEST_COMMAND = ("version", "study_file", "trials", "precision", "shards", "device", "accounts")


def settle(plan: Plan, folder: Path, shards: int, device: str) -> Record:
    """The record that the folder should have, or an error if it holds something else. Writes nothing."""
    asked = plan.record(folder, shards, device)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give --out a folder.")
    if not (folder / NAME).exists():
        asked.id = asked.fingerprint()
        obstacle = _occupied(folder, asked.id)
        if obstacle is None:
            _require_room(plan, folder)
            return asked
        if not (folder / NAME).exists():  # another shard may have begun in the meantime
            raise ValueError(f"{folder} has {obstacle} and no {NAME}. Give --out another folder.")
    stored = Record.read(folder)
    if plan.file.run.seed is None:
        asked.seed = stored.seed
    if differences := stored.differences(asked):
        raise ValueError(
            f"{folder} holds a different run: {'; '.join(differences)}. "
            "Give --out another folder, or undo the change."
        )
    latest = {name: getattr(asked, name) for name in _OF_THE_LATEST_COMMAND}
    latest["settings"] = stored.settings | {key: asked.settings[key] for key in NO_EFFECT}
    return stored.model_copy(update=latest)


def claim(plan: Plan, folder: Path, shards: int, device: str) -> Record:
    """Write the record of `settle`. Of workers that start together, the first one's record stands."""
    record = settle(plan, folder, shards, device)
    if not (folder / NAME).exists():
        write_once(folder / NAME, record.text())
    stored = Record.read(folder)
    if stored.id != record.id or stored.signatures != record.signatures:
        record = settle(plan, folder, shards, device)
    if record.trials < stored.trials:
        logger.warning(
            f"{folder} was a run of {stored.trials:,} trials, and now reports the first {record.trials:,}. "
            f"Its other blocks stay: --trials {stored.trials} brings them back."
        )
    began = stored.versions.get("gespi-torch")
    if began != gespi_torch.__version__:
        logger.warning(f"{folder} was begun with gespi-torch {began}. Its blocks are reused as they are.")
    if record != stored:
        write_atomically(folder / NAME, record.text())
    remove_abandoned(folder, folder / "blocks")
    return record


def note_kernels(folder: Path, used: Usage) -> None:
    """Add the forms that this worker has used to the record, which others may have changed since."""
    stored = Record.read(folder)
    kernels = stored.kernels.joined(chosen_kernels(), used)
    if kernels != stored.kernels:
        write_atomically(folder / NAME, stored.model_copy(update={"kernels": kernels}).text())


def _occupied(folder: Path, run: str) -> str | None:
    for path in folder.glob("blocks/*.safetensors"):
        with contextlib.suppress(DamagedBlockError):
            return None if verified(path).about["run"] == run else "the blocks of a different run"
    results = [name for name in ("summary.csv", "report.html") if (folder / name).exists()]
    return f"a {results[0]} that would be overwritten" if results else None


def _require_room(plan: Plan, folder: Path) -> None:
    if not plan.kept_bytes or (folder / "blocks").exists():
        return
    nearest = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    free = shutil.disk_usage(nearest).free
    if plan.kept_bytes > free:
        raise ValueError(
            f"The kept trials need {plan.kept_bytes / 1e9:,.3g} GB, and the disk of {folder} has "
            f"{free / 1e9:,.3g} GB free. Set keep_trials = false, or use another disk."
        )
