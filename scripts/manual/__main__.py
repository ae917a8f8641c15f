"""Run the examples and the notebook, two at a time, and then build the site."""

import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbclient
import nbformat
from nbclient.exceptions import CellExecutionError

from manual.gallery import OUTPUTS, ROOT, examples


def run_script(script: Path) -> str | None:
    """Leave its picture and its output in OUTPUTS. Returns what went wrong, if anything did."""
    done = subprocess.run([sys.executable, script], cwd=OUTPUTS, capture_output=True, encoding="utf-8")
    if done.returncode:
        return f"It exited with {done.returncode}.\n{done.stderr}"
    if not (OUTPUTS / f"{script.stem}.png").is_file():
        return f"It saved no {script.stem}.png."
    (OUTPUTS / f"{script.stem}.txt").write_text(done.stdout, "utf-8")
    return None


def run_notebook(path: Path) -> str | None:
    notebook = nbformat.read(path, as_version=4)
    try:
        nbclient.execute(notebook, cwd=str(path.parent), extra_arguments=["--log-level=ERROR"])
    except CellExecutionError as error:
        return str(error)
    nbformat.write(notebook, OUTPUTS / path.name)
    return None


def run(example: Path) -> bool:
    start = time.perf_counter()
    failure = run_script(example) if example.suffix == ".py" else run_notebook(example)
    state = "FAILED" if failure else "ok"
    print(f"{example.name:<28}{time.perf_counter() - start:4.0f} s  {state}", flush=True)
    if failure:
        print(failure, file=sys.stderr)
    return not failure


def main() -> None:
    shutil.rmtree(OUTPUTS, ignore_errors=True)
    OUTPUTS.mkdir(parents=True)
    os.environ.update(OMP_NUM_THREADS="1", MPLBACKEND="agg", PYTHONUTF8="1")
    with ThreadPoolExecutor(2) as pool:
        passed = list(pool.map(run, examples()))
    if not all(passed):
        sys.exit("An example failed, so the site was not built.")
    # Not --quiet: that would hide the warnings from --strict too.
    command = [sys.executable, "-m", "mkdocs", "build", "--strict"]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")
    if built.returncode:
        sys.exit(built.stdout + built.stderr)
    print("Built site/. To read and search it: python3 -m http.server --bind 127.0.0.1 --directory site")


if __name__ == "__main__":
    main()
