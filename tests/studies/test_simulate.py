import tracemalloc

import pandas as pd
import pytest
import torch

import gespi_torch as gt


class Means:
    groups = ("left", "right")

    def __init__(self, most=10**9, error=None):
        self.most, self.error = most, error

    def run(self, trials):
        if trials.count > self.most:
            raise self.error
        return {"mean": {"plain": trials.normal("data", 2, 4).mean(-1)}}


def simulate(study, trials=1000, **options):
    return gt.simulate(study, trials, **{"seed": 0, "device": "cpu"} | options)


def test_the_summary_against_pandas():
    results = simulate(Means())
    row, values = results.summary().set_index("group").loc["right"], pd.Series(results["plain", "mean"][:, 1])
    expected = values.mean(), values.std(), values.sem(), values.min(), values.sort_values().iloc[49], 1000
    assert tuple(row[["mean", "sd", "se", "min", "q05", "trials"]]) == pytest.approx(expected, rel=1e-12)
    assert row.sd == pytest.approx(0.5, abs=4 * 0.5 / 2000**0.5)
    assert results.distribution("plain", "mean", "right")[0].tolist() == sorted(values)


def test_the_summary_is_the_same_without_the_trials():
    kept, summed = simulate(Means(), 150_000), simulate(Means(), 150_000, keep_trials=False, chunk=7001)
    pd.testing.assert_frame_equal(kept.summary(), summed.summary(), check_exact=True)
    with pytest.raises(ValueError, match="keep_trials=True"):
        summed["plain", "mean"]


def test_what_is_held_does_not_grow_with_the_trials():
    held = []
    simulate(Means(), 10_000, keep_trials=False)  # loads the kernels
    for trials in (10_000, 40_000):
        tracemalloc.start()
        results = simulate(Means(), trials, keep_trials=False)
        held.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
        assert results.trials == trials
    assert max(held) < 2 * 4096 * 24 + 100_000  # two full tallies


@pytest.mark.parametrize("error", [torch.OutOfMemoryError("CUDA out of memory"), MemoryError()])
def test_running_out_of_memory_halves_the_chunk_and_goes_on(error, caplog):
    chunks = []
    results = simulate(Means(300, error), progress=chunks.append)
    assert chunks == [250] * 4
    assert "250 trials at a time" in caplog.text
    assert torch.equal(results["plain", "mean"], simulate(Means())["plain", "mean"])
    with pytest.raises(type(error)):
        simulate(Means(0, error))


def test_other_errors_are_not_retried():
    with pytest.raises(RuntimeError, match="mine"):
        simulate(Means(300, RuntimeError("mine")))


def test_a_fresh_seed_is_recorded_and_repeats():
    first, second = simulate(Means(), seed=None), simulate(Means(), seed=None)
    assert first.seed != second.seed
    assert torch.equal(simulate(Means(), seed=first.seed)["plain", "mean"], first["plain", "mean"])


def test_progress_goes_to_standard_error(capsys):
    simulate(Means(), progress=True)
    out, error = capsys.readouterr()
    assert (out, "1000/1000" in error) == ("", True)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda trials: {"a": trials.uniform("u")}, r"must return \{metric: \{method: tensor\}\}"),
        (lambda trials: {"a": {"b": torch.zeros(3)}}, "a row for each of 10 trials"),
        (lambda trials: {"a": {"b": torch.tensor([0.0, 0.0] + [torch.nan] * 8)}}, "NaN in trial 2"),
        (lambda trials: {str(trials.first): {"b": trials.uniform("u")}}, "changed between chunks"),
        (lambda trials: {"a": {"b": trials.sample("s", 3, 4)}}, "population has only 3"),
    ],
)
def test_a_study_that_breaks_the_protocol_is_told_how(run, message):
    with pytest.raises(ValueError, match=message):
        simulate(type("Broken", (), {"run": staticmethod(run)})(), 20, chunk=10)


@pytest.mark.parametrize("kernels", ["auto", "reference"])
def test_a_tally_names_the_first_nan_too(kernels):
    def run(trials):
        numbers = torch.arange(trials.first, trials.first + trials.count)
        return {"a": {name: (numbers - at) / (numbers - at) for name, at in (("b", 150), ("c", 117))}}

    with gt.use_kernels(kernels), pytest.raises(ValueError, match="for 'c' is NaN in trial 117"):
        simulate(type("Broken", (), {"run": staticmethod(run)})(), 99, first_trial=100, keep_trials=False)


def test_too_many_kept_trials_are_refused_before_allocating():
    with pytest.raises(ValueError, match="keep_trials=False"):
        simulate(Means(), 10**13)
