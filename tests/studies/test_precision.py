import pytest
import torch

import gespi_torch as gt
from gespi_torch.studies.precision import checkpoints


class Coins:
    def __init__(self, chance):
        self.chance = chance

    def run(self, trials):
        u = trials.uniform("u")
        return {"reject": {"gespi": u < self.chance, "never": u > 1}, "cost": {"gespi": 1000 * u}}


def simulate(chance, trials=10**12, **options):
    return gt.simulate(Coins(chance), trials, **{"seed": 0, "device": "cpu", "precision": 0.01} | options)


def test_it_stops_at_the_first_count_at_which_the_errors_are_precise():
    results, whole = simulate(0.2), simulate(0.2, 3000, precision=None)["gespi", "reject"].double()
    first = next(count for count in checkpoints(3000) if whole[:count].std() / count**0.5 <= 0.01)
    assert results.trials == first > 1000
    assert torch.equal(results["gespi", "reject"], whole[:first].bool())
    for options in ({"chunk": 77}, {"keep_trials": False, "chunk": 1300}):
        assert simulate(0.2, **options).summary().equals(results.summary())


def test_the_series_of_counts_never_changes():
    assert checkpoints(1300) == [100, 120, 150, 200, 250, 300, 400, 500, 600, 800, 1000, 1200, 1300]
    assert checkpoints(7) == [7]


def test_an_event_not_yet_seen_is_not_precise(caplog):
    results = simulate(1e-4)
    earlier = checkpoints(results.trials)[-2]
    assert results["gespi", "reject"][earlier:].any()
    assert not results["gespi", "reject"][:earlier].any()
    assert not caplog.text
    assert simulate(0, 2000).trials == 2000
    assert "reject has not varied yet" in caplog.text


def test_running_out_of_trials_is_said_with_how_many_are_needed(caplog):
    results = simulate(0.5, 500)
    for text in (caplog.text, str(results), results.to_dict()["notes"][0]):
        assert "0.01 was not reached in 500 trials" in text
        assert "about 2,500" in text


@pytest.mark.parametrize("precision", [0, -0.1, float("nan"), "0.01", True])
def test_a_precision_is_a_positive_number(precision):
    with pytest.raises(ValueError, match="precision must be"):
        simulate(0.2, precision=precision)
