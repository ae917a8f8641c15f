import os
import re
from pathlib import Path

import hypothesis
import pytest
import torch
from jaxtyping import install_import_hook

# The kernels' annotations name their axes. They are checked here, and never in users' programs.
# Numba and Triton must be given the functions of the fast forms as they are.
finder = install_import_hook(["gespi_torch.kernels"], "beartype.beartype").hook
finder.should_instrument = lambda module: re.match(r"gespi_torch\.kernels\.(?!backends|.*[cg]pu)", module)

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(hypothesis.HealthCheck),  # they depend on the machine's load
)
hypothesis.settings.load_profile("seeded")

ON_A_GPU = ["cuda"] * torch.cuda.is_available()


@pytest.fixture(params=["cpu-reference", "cpu-cpu", *ON_A_GPU])
def device(request):
    """Each place that a kernel runs in earnest: the CPU in both of its forms, and a GPU if there is one."""
    from gespi_torch import use_kernels

    name, _, form = request.param.partition("-")
    with use_kernels(form or "auto"):
        yield torch.device(name)


@pytest.fixture
def triton():
    return pytest.importorskip("triton", "3.8")


@pytest.fixture(params=["cpu", "interpreter", *ON_A_GPU])
def fast_form(request):
    """A name for `use_kernels`, and a device."""
    if request.param == "cpu":
        return "cpu", torch.device("cpu")
    request.getfixturevalue("triton")
    return "gpu", torch.device("cuda" if request.param == "cuda" else "cpu")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets, which is not part of the repository. See CONTRIBUTING.md."""
    folder = os.environ.get("GESPI_DATA")
    if not folder or not Path(folder).is_dir():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("GESPI_DATA does not name the folder of public data sets")
    return Path(folder).resolve()


@pytest.fixture
def gespi(capsys):
    """Runs the command line in this process, and gives (exit code, standard output, standard error)."""
    from gespi_torch.cli.main import main

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run
