"""Running the demo from start to finish."""

import logging
import sys
import textwrap
from pathlib import Path

from gespi_torch.core.devices import choose_device
from gespi_torch.core.progress import progress_bar
from gespi_torch.core.random import choose_seed
from gespi_torch.core.text import printable, show
from gespi_torch.demo import page
from gespi_torch.demo.digits import make_pools
from gespi_torch.demo.findings import findings, spread
from gespi_torch.demo.studies import ALPHA, EPSILON, PERMUTATIONS, SIZES, make_studies
from gespi_torch.files.atomic import write_atomically
from gespi_torch.report.pictures import drawing, saved
from gespi_torch.report.tables import as_text
from gespi_torch.report.write import write_page
from gespi_torch.studies.simulate import simulate

logger = logging.getLogger("gespi_torch")
_PICTURE = "demo.png"
_INTRODUCTION = (
    "The real data are scikit-learn's handwritten digits, read by a classifier that sees only the top half. "
    "The good generator draws digits about as hard to read as real ones. The poor one draws them too neatly, "
    "and its ink fades between the two groups of a test. "
    f"Every study has alpha = {ALPHA} and epsilon = {EPSILON}, so GESPI's mean error is at most "
    f"{ALPHA + EPSILON:g} with either."
)


def run_demo(out: Path, trials: int, seed: int, device: str) -> None:
    _require_own_folder(out)
    seed, place = choose_seed(seed), choose_device(device)
    pools = make_pools()
    studies = make_studies(pools)
    logger.info("Running %d studies of %s trials each on %s.", len(studies), f"{trials:,}", place)
    with progress_bar("Trials", trials * len(studies), show=sys.stderr.isatty()) as advance:
        results = {
            key: simulate(study, trials, seed=seed, device=place, keep_trials=False, progress=advance)
            for key, study in studies.items()
        }
    measures = {(*key, name): x for key in results for name, x in results[key]._measures().items()}
    points = [({"study": study, "generator": generator}, x) for (study, generator), x in results.items()]
    settings = {
        "seed": seed,
        "device": str(place),
        "real images": len(pools["real"].labels),
        "permutations": PERMUTATIONS,
        **{name: {"n": n, "n_synthetic": n_synthetic} for name, (n, n_synthetic) in SIZES.items()},
    }
    with drawing():
        write_atomically(out / _PICTURE, saved(page.overview(measures), "png"))
    sets, *others = findings(measures)
    said = [sets, spread(measures, results), *others]
    title = "GESPI on handwritten digits"
    write_page(out, points, page.sections(measures, results), title, settings, [_INTRODUCTION, *said])
    show(
        textwrap.fill(_INTRODUCTION, 80),
        *map(as_text, page.all_grids(measures)),
        f"Plots: {printable(str(out / 'report.html'))}",
        *(textwrap.fill(sentences, 80) for sentences in said),
    )


def _require_own_folder(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise ValueError(f"{out} is a file. Give --out a folder.")
    taken = [name for name in ("summary.csv", "report.html") if (out / name).exists()]
    if (out / "run.json").exists() or (taken and not (out / _PICTURE).exists()):
        raise ValueError(
            f"{out} holds other results, which the demo would replace. Give --out another folder."
        )
