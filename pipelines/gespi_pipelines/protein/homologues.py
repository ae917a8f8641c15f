"""From each real protein's alignment to a table of its homologues' predictions."""

import os
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from gespi_pipelines.protein.alignments import read_accessions
from gespi_pipelines.protein.database import URL, Database
from gespi_pipelines.protein.listing import as_csv, read_listing, report_failures
from gespi_torch.core import exact, progress_bar, whole
from gespi_torch.files import Account, PathLike, refuse_overwriting, write_atomically

_FAILURES_IN_A_ROW = 12  # then the service is down, and thousands of further requests would not help


@dataclass(frozen=True)
class Homologues:
    """What `fetch_homologues` did. Each accession is in one of the four lists.

    Attributes:
        table: The table for `synthetic_curves`.
        downloaded, cached: Accessions with a prediction, fetched now or earlier.
        missing: Those that the database lacks.
        failed: Those that it failed to deliver, and `skip_bad` left out.
        without_homologues: Real proteins for which nothing was found.
        read: The rows and columns of the table of alignments that were used.
    """

    table: Path
    downloaded: tuple[str, ...]
    cached: tuple[str, ...]
    missing: tuple[str, ...]
    failed: tuple[str, ...]
    without_homologues: tuple[str, ...]
    read: Account | None = None

    def __str__(self) -> str:
        counts = (f"{len(getattr(self, x)):,} {x}" for x in ("downloaded", "cached", "missing", "failed"))
        bare = f"\nNo homologue for: {', '.join(self.without_homologues)}." if self.without_homologues else ""
        return f"Accessions: {', '.join(counts)}. Wrote {self.table}.{bare}"


def fetch_homologues(
    table: PathLike,
    *,
    out: PathLike,
    cache: PathLike | None = None,
    per_protein: int | None = None,
    url: str = URL,
    workers: int = 4,
    retries: int = 4,
    timeout: float = 60.0,
    recheck_missing: bool = False,
    skip_bad: bool = False,
    progress: bool = False,
) -> Homologues:
    """Fetch pLDDT and PAE from AlphaFold DB for the homologues in each protein's alignment.

    Args:
        table: A row a real protein, with the columns `id` and `alignment` (an a3m file).
        out: The CSV table to write, for `synthetic_curves`.
        cache: Keeps every answer, so that nothing is asked twice. By default `alphafold-db` beside `out`.
        per_protein: Ask only for the first so many accessions of each alignment.
        url: The address of the API, or of a mirror.
        workers: Requests at once.
        retries: Further attempts at a request that fails in a way that may pass, with growing waits.
        timeout: Seconds of silence after which a request has failed.
        recheck_missing: Ask again for the accessions that the database lacked.
        skip_bad: Leave out the accessions that still fail, instead of stopping.
    """
    out, workers = Path(out), whole("workers", workers, least=1)
    most = None if per_protein is None else whole("per_protein", per_protein, least=1)
    if exact("timeout", timeout) <= 0:
        raise ValueError(f"timeout must be a positive number of seconds, not {timeout}.")
    folder = out.parent / "alphafold-db" if cache is None else Path(cache)
    database = Database(url, folder, whole("retries", retries), timeout)
    listing = read_listing(table, ("id", "alignment"), ())
    rows = listing.rows
    refuse_overwriting(out, table, *(row.files["alignment"] for row in rows))
    named = {row.id: read_accessions(row.files["alignment"])[:most] for row in rows}
    before = {x: database.cached(x) for accessions in named.values() for x in accessions}
    wanted = [x for x, state in before.items() if state is None or (recheck_missing and state == "missing")]
    fetched, failures = _fetch_all(database, wanted, workers, progress=progress)
    kept = f"All other answers are kept in {folder}. "
    report_failures(url, failures, len(before), kept, skip_bad=skip_bad)
    states = before | fetched | dict.fromkeys(failures, "failed")
    found = {group: [x for x in accessions if states[x] == "found"] for group, accessions in named.items()}
    if not any(found.values()):
        raise ValueError(
            f"{url} has none of the {len(states):,} accessions in the alignments of {table}. "
            "Check the url, and that the alignments come from UniRef or UniProt."
        )
    home = out.parent.resolve()
    listed = [
        [f"{group}/{x}", group, *(os.path.relpath(path.resolve(), home) for path in database.entry(x)[:2])]
        for group, accessions in found.items()
        for x in accessions
    ]
    write_atomically(out, as_csv(pd.DataFrame(listed, columns=["id", "group", "plddt", "pae"])))
    return Homologues(
        out,
        downloaded=tuple(x for x in wanted if states[x] == "found"),
        cached=tuple(x for x, state in before.items() if state == "found"),
        missing=tuple(x for x, state in states.items() if state == "missing"),
        failed=tuple(x for x in wanted if x in failures),
        without_homologues=tuple(group for group, accessions in found.items() if not accessions),
        read=listing.account,
    )


def _fetch_all(
    database: Database, accessions: list[str], workers: int, *, progress: bool
) -> tuple[dict[str, str], dict[str, str]]:
    states, failures, streak = dict[str, str](), dict[str, str](), 0
    pool = ThreadPoolExecutor(workers)
    try:
        with progress_bar("AlphaFold DB", len(accessions), show=progress and bool(accessions)) as advance:
            tasks = {pool.submit(database.fetch, x): x for x in accessions}
            for task in as_completed(tasks):
                try:
                    states[tasks[task]], streak = task.result(), 0
                except ValueError as error:
                    failures[tasks[task]], streak = str(error), streak + 1
                    if streak == _FAILURES_IN_A_ROW and len(states) + len(failures) < len(tasks):
                        raise ValueError(
                            f"Stopped after {streak} failures in a row. The last: {error} Finished answers "
                            f"are kept in {database.cache}. Check the connection, and run this again."
                        ) from None
                advance(1)
    finally:
        database.stopped.set()
        pool.shutdown(cancel_futures=True)
    return states, failures
