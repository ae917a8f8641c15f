import json

import pytest
import torch

import gespi_torch as gt
from gespi_torch.check import cases, compare
from gespi_torch.kernels.draws import cpu

CPU = torch.device("cpu")


@pytest.fixture
def few(monkeypatch):
    def some(size, device, full):
        return {name: work for name, work in cases.workloads(size, device).items() if name == "WinRateStudy"}

    monkeypatch.setattr(compare, "workloads", some)


def test_every_procedure_and_study_has_a_workload():
    covered = {name.partition(",")[0] for name in cases.workloads(2, CPU)}
    modules = {name: getattr(gt, name).__module__ for name in gt.__all__}
    procedures = {name for name, module in modules.items() if ".procedures." in module and name.islower()}
    studies = {name for name in modules if name.endswith("Study")} - {"Study"}
    without_a_device = {"wrap", "plan_binomial", "plan_conformal"}
    assert (procedures | studies) - covered == without_a_device


def test_every_workload_is_listed_with_each_forms_speed(gespi):
    code, out, _ = gespi("check", "--trials", 20)
    assert (code, "DIFFER" in out) == (0, False)
    assert all(name in out for name in ("RiskStudy", "permutation_scan", "reference on cpu", "bit for bit"))


@pytest.mark.usefixtures("few", "triton")
def test_json_names_the_forms_that_ran(gespi):
    code, out, _ = gespi("check", "--device", "cpu", "--kernels", "gpu", "--json")
    (workload,) = json.loads(out)["workloads"]
    outcome = workload["outcomes"]["gpu on the interpreter"]
    assert (code, workload["values"], outcome["differences"]) == (0, 5 * 16, 0)
    assert outcome["operations"]["draws.sample"] == ["gpu"]


@pytest.mark.usefixtures("few")
@pytest.mark.parametrize(("wrong", "verdict"), [(torch.zeros_like, "DIFFER"), (lambda x: 1 / 0, "FAILS")])
def test_a_wrong_kernel_is_caught(gespi, monkeypatch, wrong, verdict):
    right = cpu.sample
    monkeypatch.setattr(cpu, "sample", lambda *arguments: wrong(right(*arguments)))
    code, out, _ = gespi("check", "--trials", 20)
    assert code == 1
    assert [line[:32].strip() for line in out.splitlines() if verdict in line] == ["WinRateStudy"]


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_asking_for_a_missing_gpu_is_an_error(gespi):
    code, out, error = gespi("check", "--device", "cuda")
    assert (code, out) == (2, "")
    assert "no CUDA device" in error
