"""`gespi check`."""

import dataclasses
import json
import logging
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from gespi_torch.check.compare import Comparison


def check(
    device: Annotated[str, typer.Option(help="auto, cpu, cuda or cuda:N.")] = "auto",
    kernels: Annotated[
        str | None,
        typer.Option(
            help="reference, cpu or gpu to check that form alone. By default GESPI_KERNELS, or auto."
        ),
    ] = None,
    trials: Annotated[
        int | None,
        typer.Option(min=1, max=10**6, help="The trials, or batch size: 2,000, or 16 in the interpreter."),
    ] = None,
    card: Annotated[
        str | None,
        typer.Option("--compile", metavar="CARD", help="Only compile, for a card such as sm_80 or gfx942."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Hold every form of the kernels to the CPU's reference, on every procedure and study.

    Prints the speed of each, and exits 1 if any answer differs. Without a GPU, --kernels gpu runs the GPU
    kernels in Triton's interpreter, and --compile compiles them.
    """
    if card is not None and (device != "auto" or kernels not in (None, "gpu") or trials is not None):
        raise ValueError("--compile runs nothing, so it takes no --device, --kernels or --trials.")
    record = _compare(device, kernels, trials, as_json) if card is None else _compile(card, as_json)
    if as_json:
        print(json.dumps(record | {"versions": _versions()}))
    if not record["passed"]:
        raise typer.Exit(1)


def _versions() -> dict[str, str]:
    from importlib import metadata

    names = ("gespi-torch", "torch", "triton", "numba")
    return {found.name: found.version for name in names for found in metadata.distributions(name=name)}


def _compare(device: str, kernels: str | None, trials: int | None, quiet: bool) -> dict[str, Any]:
    import torch

    from gespi_torch.check.compare import compare, forms_to_check
    from gespi_torch.core.arguments import one_of
    from gespi_torch.core.devices import choose_device
    from gespi_torch.kernels.dispatch import CHOICES, chosen_kernels

    kernels = chosen_kernels() if kernels is None else one_of("--kernels", kernels, CHOICES)
    chosen, say = choose_device(device), (lambda _: None) if quiet else _say
    logging.getLogger("gespi_torch").setLevel(logging.WARNING)  # --json lists the forms that really ran
    forms = forms_to_check(chosen, kernels)
    trials = trials or (16 if forms[-1].is_interpreted else 2000)
    name = torch.cuda.get_device_name(chosen) if chosen.type == "cuda" else "No GPU"
    say(f"{name}; {torch.get_num_threads()} CPU thread(s). Microseconds a trial, over {trials:,}.\n")
    say(f"{'workload':32}{'  '.join(form.name for form in forms)}  answers")
    rows = []
    for row in compare(forms, trials):
        rows.append(row)
        say(_line(row, trials))
    failed = sum(not row.passed for row in rows)
    advice = "Set GESPI_KERNELS to a form that is equal, or use device='cpu'."
    say(
        f"\n{failed} workload(s) differ or fail. {advice}"
        if failed
        else "\nEvery answer is equal, bit for bit."
    )
    workloads = [dataclasses.asdict(row) | {"passed": row.passed} for row in rows]
    about = {"device": str(chosen), "card": name, "threads": torch.get_num_threads(), "trials": trials}
    return {"passed": not failed, **about, "workloads": workloads}


def _line(row: "Comparison", trials: int) -> str:
    times, verdicts = [], []
    for form, outcome in row.outcomes.items():
        time = "-" if outcome.seconds is None else f"{outcome.seconds / trials * 1e6:,.2f}"
        times.append(time.rjust(len(form)))
        if outcome.failure:
            verdicts.append(f"FAILS: {outcome.failure}")
        elif outcome.differences:
            verdicts.append(f"{outcome.differences:,} of {row.values:,} DIFFER in {form}")
    return f"{row.name:32}{'  '.join(times)}  {'; '.join(verdicts) or 'equal'}"


def _compile(name: str, quiet: bool) -> dict[str, Any]:
    from gespi_torch.check.compiling import build, launches_for
    from gespi_torch.kernels.backends.triton_cards import named_card

    card, say = named_card(name), (lambda _: None) if quiet else _say
    launches, refusals = launches_for(card)
    say(f"{'kernel':28}{'constants':40}registers  shared bytes  verdict")
    builds = []
    for built in build(launches, card):
        builds.append(built)
        sizes = f"{built.registers:9}{built.shared_bytes:14,}"
        constants, verdict = " ".join(built.constants.values()), "; ".join(built.faults) or "no spills"
        say(f"{built.kernel:28}{constants:40}{sizes}  {verdict}")
    for operation, reason in refusals.items():
        say(f"{operation} falls back to its reference where {reason}.")
    failed = sum(bool(built.faults) for built in builds)
    say(f"\n{len(builds) - failed} of {len(builds)} variants are sound for {name}. None was run.")
    kernels = [dataclasses.asdict(built) for built in builds]
    return {"passed": not failed, "card": name, "kernels": kernels, "falling_back": refusals}


def _say(line: str) -> None:
    print(line, flush=True)


def register(app: typer.Typer) -> None:
    app.command()(check)
