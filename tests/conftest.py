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

NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


@pytest.fixture(params=["cpu-reference", "cpu-cpu", pytest.param("cuda", marks=NO_GPU)])
def device(request):
    """Each place that a kernel can run: the CPU in both of its forms, and CUDA."""
    from gespi_torch import use_kernels

    name, _, form = request.param.partition("-")
    with use_kernels(form or "auto"):
        yield torch.device(name)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets, which is not part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("../shared/data is absent")
    return folder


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
