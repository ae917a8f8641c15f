"""From a table of proteins to a score file of loss curves."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gespi_pipelines.protein.curves import as_cutoff, loss_curve, plddt_grid, provenance
from gespi_pipelines.protein.errors import residue_errors
from gespi_pipelines.protein.journal import Journal
from gespi_pipelines.protein.listing import Listing, Row, read_listing, report_failures
from gespi_torch import ScoreFile, save_scores
from gespi_torch.core import probability, progress_bar
from gespi_torch.files import PathLike, refuse_overwriting

_log = logging.getLogger("gespi_torch")


@dataclass(frozen=True)
class _Scored:
    row: Row
    losses: np.ndarray
    costs: np.ndarray
    residues: int


def real_curves(
    table: PathLike,
    *,
    out: PathLike | None = None,
    cutoff: float = 3.0,
    step: float = 0.5,
    bound: float = 0.5,
    skip_bad: bool = False,
    progress: bool = False,
) -> ScoreFile:
    """Loss curves of predictions against their experimental structures.

    Args:
        table: A row a protein, with the columns `id`, `predicted` and `experimental`, and optionally
            `plddt`, `chain` and `experimental_chain`, as in `residue_errors`. Paths count from its folder.
        out: Where to save the result. If a run stops, the next takes up its finished proteins.
        cutoff: A residue is wrong if its error exceeds this many angstroms.
        step: The spacing of the pLDDT thresholds.
        bound: The largest loss that you mean to assume. Proteins above it are named, and kept as they are.
        skip_bad: Leave out proteins whose files are at fault, and record them, instead of stopping.
    """
    top = float(probability("bound", bound, closed=True))
    optional = ("plddt", "chain", "experimental_chain")
    listing = read_listing(table, ("id", "predicted", "experimental"), optional)

    def finish(scored: list[_Scored]) -> tuple[list[_Scored], dict[str, Any]]:
        if above := [f"{x.row.id} ({x.losses[0]:.3f})" for x in scored if x.losses[0] > top]:
            _log.warning(
                f"The loss exceeds the bound {top:g} for {len(above)} of {len(scored)} proteins: "
                f"{', '.join(above[:10])}. Calibrate with the bound 1, which always holds."
            )
        return scored, {"error": "distance"}

    return _pool(listing, finish, out, cutoff, step, skip_bad=skip_bad, progress=progress)


def synthetic_curves(
    table: PathLike,
    *,
    out: PathLike | None = None,
    cutoff: float = 3.0,
    step: float = 0.5,
    discard_above: float = 0.5,
    skip_bad: bool = False,
    progress: bool = False,
) -> ScoreFile:
    """Loss curves of predictions that have no experiment, with `pae_errors` in place of the errors.

    Args:
        table: A row a prediction, with the columns `id` and `pae`, and optionally `predicted`, `plddt`,
            `chain` and `group`, the id of the real protein that it is a homologue of.
            `fetch_homologues` writes such a table.
        discard_above: Discard a prediction if more than this share of its residues exceed the cutoff.

    The other arguments are those of `real_curves`.
    """
    most = float(probability("discard_above", discard_above, closed=True))
    listing = read_listing(table, ("id", "pae"), ("predicted", "plddt", "chain", "group"))
    ungrouped = [row.id for row in listing.rows if not row.group]
    if 0 < len(ungrouped) < len(listing.rows):
        raise ValueError(f"{table}: {ungrouped[0]!r} has no group. Give every row one, or none.")

    def finish(scored: list[_Scored]) -> tuple[list[_Scored], dict[str, Any]]:
        kept = [x for x in scored if x.losses[0] <= most]
        rule = f"more than {100 * most:g}% of residues have a mean PAE above {cutoff:g} angstroms"
        if not kept:
            raise ValueError(
                f"Every prediction of {table} is discarded: {rule}. Add others, or raise discard_above."
            )
        _log.info(f"Discarded {len(scored) - len(kept)} of {len(scored)} predictions, in which {rule}.")
        discarded = [x.row.id for x in scored if x.losses[0] > most]
        groups = {"groups": [x.row.group for x in kept]} if kept[0].row.group else {}
        return kept, {"error": "pae", "discard_above": most, "discarded": discarded, **groups}

    return _pool(listing, finish, out, cutoff, step, skip_bad=skip_bad, progress=progress)


def _pool(
    listing: Listing,
    finish: Callable[[list[_Scored]], tuple[list[_Scored], dict[str, Any]]],
    out: PathLike | None,
    cutoff: float,
    step: float,
    *,
    skip_bad: bool,
    progress: bool,
) -> ScoreFile:
    table, rows = listing.path, listing.rows
    lambdas, cutoff = plddt_grid(step), as_cutoff(cutoff)
    if out is not None:
        refuse_overwriting(out, table, *(path for row in rows for path in row.files.values()))
    journal = Journal(out)
    scored: list[_Scored] = []
    failures: dict[str, str] = {}
    with progress_bar("Proteins", len(rows), show=progress) as advance:
        for row in rows:
            try:
                scored.append(_score(row, lambdas, cutoff, journal))
            except (ValueError, OSError) as error:
                named = isinstance(error, OSError) and error.filename is not None
                failures[row.id] = f"{error.filename}: {error.strerror}." if named else str(error)  # type: ignore[union-attr]
            advance(1)
    kept = f"The {len(scored)} finished are kept in {journal.path}. " if scored and journal.path else ""
    report_failures(table, failures, len(rows), kept, skip_bad=skip_bad)
    scored, details = finish(scored)
    details["residues"] = [x.residues for x in scored]
    details["skipped"] = list(failures)
    details["read"] = [listing.account.to_dict()]
    file = ScoreFile(
        np.stack([x.losses for x in scored]),  # type: ignore[arg-type]
        ids=[x.row.id for x in scored],
        provenance=provenance(cutoff),
        details=details,
        extras={"lambdas": lambdas, "costs": np.stack([x.costs for x in scored])},  # type: ignore[dict-item]
    )
    if out is not None:
        save_scores(out, file)
    journal.remove()
    return file


def _score(row: Row, lambdas: np.ndarray, cutoff: float, journal: Journal) -> _Scored:
    inputs: dict[str, Any] = {**row.files, **row.chains}
    key = journal.key({**inputs, "cutoff": cutoff, "step": lambdas[1]})
    if (done := journal.get(key)) is None:
        residues = residue_errors(**inputs)
        curves = loss_curve(residues["plddt"], residues["error"], lambdas, cutoff=cutoff)
        done = [len(residues), *(np.rint(x * len(residues)).astype(int).tolist() for x in curves)]
        journal.add(key, done)
    count, wrong, abstained = done
    return _Scored(row, np.array(wrong) / count, np.array(abstained) / count, count)
