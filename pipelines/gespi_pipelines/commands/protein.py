"""`gespi protein`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from gespi_torch.core import printable
from gespi_torch.files import refuse_overwriting, write_atomically

if TYPE_CHECKING:
    from gespi_torch import ScoreFile

steps = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Which residues of a predicted structure to distrust: real, fetch, synthetic, then apply.",
)

Scores = Annotated[Path, Option(metavar="FILE", help="The score file to write.")]
Cutoff = Annotated[float, Option(help="A residue is wrong if its error exceeds this many angstroms.")]
Step = Annotated[float, Option(help="The spacing of the pLDDT thresholds.")]
SkipBad = Annotated[
    bool, Option("--skip-bad", help="Leave out what fails, and count it, instead of stopping.")
]
Plddt = Annotated[
    Path | None, Option(metavar="FILE", help="Take pLDDT from this JSON or .npz, not from the B-factors.")
]


@steps.command()
def real(
    table: Annotated[
        Path,
        Argument(help="Columns id, predicted, experimental; optionally plddt, chain, experimental_chain."),
    ],
    out: Scores,
    cutoff: Cutoff = 3.0,
    step: Step = 0.5,
    bound: Annotated[float, Option(help="Name the proteins whose loss exceeds this.")] = 0.5,
    skip_bad: SkipBad = False,
) -> None:
    """Loss curves of predictions against their experimental structures."""
    from gespi_pipelines import protein

    options = {"cutoff": cutoff, "step": step, "bound": bound}
    _summarise(protein.real_curves(table, out=out, skip_bad=skip_bad, progress=True, **options), out)


@steps.command()
def fetch(
    table: Annotated[Path, Argument(help="Columns id and alignment (an a3m file).")],
    out: Annotated[Path, Option(metavar="CSV", help="The table to write, for 'gespi protein synthetic'.")],
    cache: Annotated[Path | None, Option(metavar="DIR", help="By default alphafold-db beside --out.")] = None,
    per_protein: Annotated[
        int | None, Option(min=1, help="Ask only for the first so many accessions of each alignment.")
    ] = None,
    url: Annotated[str, Option(help="The API, or a mirror of it.")] = "https://alphafold.ebi.ac.uk/api",
    workers: Annotated[int, Option(min=1, help="Requests at once.")] = 4,
    retries: Annotated[int, Option(min=0, help="Further attempts at a request, with growing waits.")] = 4,
    timeout: Annotated[float, Option(help="Seconds of silence after which a request has failed.")] = 60.0,
    recheck_missing: Annotated[
        bool, Option("--recheck-missing", help="Ask again for what the database lacked.")
    ] = False,
    skip_bad: SkipBad = False,
) -> None:
    """Download the pLDDT and PAE of each protein's homologues from AlphaFold DB."""
    from gespi_pipelines import protein

    result = protein.fetch_homologues(
        table, out=out, cache=cache, per_protein=per_protein, url=url, workers=workers, retries=retries,
        timeout=timeout, recheck_missing=recheck_missing, skip_bad=skip_bad, progress=True,
    )  # fmt: skip
    print(printable(f"{result.read}\n{result}"))


@steps.command()
def synthetic(
    table: Annotated[Path, Argument(help="Columns id and pae; optionally group, plddt, predicted, chain.")],
    out: Scores,
    cutoff: Cutoff = 3.0,
    step: Step = 0.5,
    discard_above: Annotated[
        float, Option(help="Discard a prediction with more than this share of residues above the cutoff.")
    ] = 0.5,
    skip_bad: SkipBad = False,
) -> None:
    """Loss curves of predictions alone, with the mean of each row of PAE as the error."""
    from gespi_pipelines import protein

    options = {"cutoff": cutoff, "step": step, "discard_above": discard_above}
    _summarise(protein.synthetic_curves(table, out=out, skip_bad=skip_bad, progress=True, **options), out)


@steps.command()
def apply(
    predicted: Annotated[Path, Argument(help="A predicted structure: PDB or mmCIF, gzipped or not.")],
    threshold: Annotated[
        str, Option(metavar="NUMBER|FILE", help="A pLDDT, or a calibration from 'gespi calibrate --out'.")
    ],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Gets a table of residues, a plot and a ChimeraX script.")
    ] = None,
    plddt: Plddt = None,
    chain: Annotated[str | None, Option(help="By default all protein chains.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Name the residues of a new prediction to distrust."""
    from gespi_pipelines import protein

    result = protein.apply_threshold(predicted, threshold, plddt=plddt, chain=chain)
    if out is not None:
        result.save(out)
    wrote = "" if out is None else f"\nWrote {out}. Open colour.cxc in ChimeraX."
    print(json.dumps(result.to_dict()) if as_json else printable(f"{result}{wrote}"))


@steps.command()
def errors(
    predicted: Annotated[Path | None, Argument(help="A predicted structure. Optional with --pae.")] = None,
    experimental: Annotated[Path | None, Argument(help="The experimental structure.")] = None,
    pae: Annotated[
        Path | None, Option(metavar="FILE", help="Estimate the errors from this PAE (JSON or .npz).")
    ] = None,
    plddt: Plddt = None,
    chain: Annotated[str | None, Option(help="The predicted chain, if there are several.")] = None,
    experimental_chain: Annotated[str | None, Option(help="By default the one that matches best.")] = None,
    out: Annotated[Path | None, Option(metavar="CSV", help="By default standard output.")] = None,
) -> None:
    """One protein's pLDDT and error, a row a residue."""
    from gespi_pipelines import protein
    from gespi_pipelines.protein.listing import as_csv

    table = protein.residue_errors(
        predicted, experimental, pae=pae, plddt=plddt, chain=chain, experimental_chain=experimental_chain
    )
    if out is None:
        print(printable(as_csv(table)), end="")
    else:
        refuse_overwriting(out, *filter(None, (predicted, experimental, pae, plddt)))
        write_atomically(out, as_csv(table))


@steps.command()
def accessions(alignment: Annotated[Path, Argument(help="An a3m file, gzipped or not.")]) -> None:
    """The UniProt accessions of the homologues in an alignment, one a line."""
    from gespi_pipelines import protein

    for accession in protein.read_accessions(alignment):
        print(accession)


@steps.command()
def simulate(
    out: Annotated[Path, Option(metavar="DIR", help="Gets real.safetensors and synthetic.safetensors.")],
    proteins: Annotated[int, Option(min=1, help="How many real proteins.")] = 38,
    homologues: Annotated[int, Option(min=1, help="How many each has, on average.")] = 150,
    seed: Annotated[int, Option(min=0)] = 0,
) -> None:
    """Made-up loss curves, to try a study before any structure is at hand."""
    from gespi_pipelines import protein
    from gespi_torch import load_scores, save_scores

    paths = [out / f"{name}.safetensors" for name in ("real", "synthetic")]
    for path in paths:
        if path.exists() and not load_scores(path).provenance.get("simulated"):
            raise ValueError(f"{path} holds curves that were not simulated. Choose another folder.")
    for path, file in zip(paths, protein.simulated_curves(proteins, homologues, seed=seed), strict=True):
        save_scores(path, file)
        _summarise(file, path)


def _summarise(file: "ScoreFile", path: Path) -> None:
    from gespi_torch.files import Account

    for fields in file.details.get("read", ()):
        print(printable(str(Account.from_dict(fields))))
    wrong = file.scores[:, 0]
    shares = f"{wrong.mean():.1%} on average and {wrong.max():.1%} at most"
    print(printable(f"Wrote {path}. Proteins: {len(wrong):,}. Wrong residues: {shares}."))


def register(app: typer.Typer) -> None:
    app.add_typer(steps, name="protein")
