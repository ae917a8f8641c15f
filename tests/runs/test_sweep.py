"""A sweep from Python. tests/runs/test_own_study.py has it for the user's own study."""

import numpy as np
import pandas
import pytest
import torch

import gespi_torch as gt
from tests.runs.examples import BINOMIAL, LEVELS, compute, csv_of, scores, write_study

COINS = {key: value for key, value in BINOMIAL.items() if key != "kind"}


class Scaled:
    def __init__(self, method):
        self.method = method

    def run(self, trials):
        return {"error": {"gespi": self.method(trials.uniform("u"))}}


def test_it_gives_the_run_of_the_same_study_file(tmp_path):
    over = {"epsilon": [0.0, 0.1], "n": [10, 20]}
    compute(write_study(tmp_path, sweep=over, trials=150), tmp_path / "out")
    stored = gt.load_run(tmp_path / "out")
    over["n"] = np.array(over["n"])
    run = gt.sweep(gt.BinomialStudy, over, 150, options=COINS, seed=0, device="cpu", keep_trials=False)
    assert (run.settings, run.trials, run.seed, run.complete) == (stored.settings, 150, 0, True)
    pandas.testing.assert_frame_equal(run.summary(), stored.summary(), check_exact=True)
    assert run.summary().to_csv(index=False, lineterminator="\n") == csv_of(tmp_path / "out")


def test_pools_are_swept_by_name_and_all_points_share_a_fresh_seed():
    pools = {"near": scores(1, 90), "far": scores(1, 90) + 1}
    options = {"real": scores(0, 50), "n": 10, "n_synthetic": 30, **LEVELS}
    run = gt.sweep(gt.ConformalStudy, {"synthetic": pools}, 20, options=options, device="cpu")
    for name, pool in pools.items():
        alone = gt.simulate(gt.ConformalStudy(synthetic=pool, **options), 20, seed=run.seed, device="cpu")
        assert torch.equal(run.at(synthetic=name)["pooled", "threshold"], alone["pooled", "threshold"])


def test_a_swept_key_never_overwrites_a_column_of_the_summary():
    table = gt.sweep(Scaled, {"method": [torch.sqrt, torch.square]}, 5, device="cpu").summary()
    assert table[["method", "sweep_method"]].to_numpy().tolist() == [["gespi", "sqrt"], ["gespi", "square"]]


@pytest.mark.parametrize(
    ("study", "over", "message"),
    [
        (Scaled(abs), {}, "Give its class"),
        (Scaled, {"method": abs}, "must be a list"),
        (Scaled, {"method": []}, "no value"),
        (Scaled, {"method": [abs, abs]}, "same value twice"),
        (Scaled, {"metod": [abs]}, "Did you mean 'method'"),
        (Scaled, {"method": [abs, torch.rand_like]}, "torch's global generator"),
    ],
)
def test_a_bad_sweep_is_refused(study, over, message):
    with pytest.raises(ValueError, match=message):
        gt.sweep(study, over, 5, device="cpu")
