import math

import numpy as np
import pytest
import torch

import gespi_torch as gt

LEVELS = {"alpha": 0.1, "epsilon": 0.05}


def test_each_run_is_the_textbook_interval(device):
    rng = np.random.default_rng(0)
    real, synthetic, test = (torch.tensor(rng.normal(size=(3, 4, m)), device=device) for m in (39, 160, 5))
    for width in 2, 3:
        band = test[1] if width == 2 else (test[1], test[2])
        decision = gt.conformal_interval(tuple(real[:width]), tuple(synthetic[:width]), band, **LEVELS)
        for run, data, rank in (
            ("only_real", real, 36),
            ("guardrail", real, 34),
            ("pooled", torch.cat([real, synthetic], -1), 180),
        ):
            q = torch.maximum(data[1] - data[0], data[0] - data[width - 1]).sort().values[:, rank - 1, None]
            low, high = test[1] - q, test[width - 1] + q
            kept = low <= high
            ends = decision.answers[run].hull
            assert torch.allclose(ends[0][kept], low[kept])
            assert torch.allclose(ends[1][kept], high[kept])
            assert torch.equal(ends[0] <= ends[1], kept)
        lengths = {run: answer.length for run, answer in decision.answers.items()}
        assert torch.equal(
            lengths["gespi"], lengths["pooled"].clamp(lengths["guardrail"], lengths["only_real"])
        )


def test_a_target_tied_with_the_threshold_is_inside_its_interval():
    targets, predictions = np.random.default_rng(1).integers(-99, 99, (2, 5000)) / 10
    naive = np.abs(targets - predictions)
    assert ((targets > predictions + naive) | (targets < predictions - naive)).any()
    scores = gt.residual_scores(targets, predictions)
    assert gt.prediction_intervals(predictions, scores).contains(targets).all()
    assert (np.abs(scores.numpy() - naive) <= np.spacing(naive)).all()


def test_the_steps_give_the_one_call():
    real, synthetic = (range(30), [4.0] * 30), ([5.0] * 99, [4.0] * 99)
    threshold = gt.conformal_threshold(gt.residual_scores(*real), gt.residual_scores(*synthetic), **LEVELS)
    assert (
        gt.prediction_intervals([0, 1], threshold)
        == gt.conformal_interval(real, synthetic, [0, 1], **LEVELS).gespi
    )
    assert gt.conformal_interval(real, synthetic, 100, **LEVELS).gespi == (78, 122)


def test_infinite_and_empty_intervals_are_told():
    decision = gt.conformal_interval(([1, 2], [0, 0]), ([], []), 0.0, **LEVELS)
    assert decision.gespi == (-math.inf, math.inf)
    assert "9 points are needed" in str(decision)
    wide = [0] * 20, [-5] * 20, [5] * 20
    assert "empty in 1 of 2" in str(gt.conformal_interval(wide, wide, ([0, 0], [1, 20]), **LEVELS))


@pytest.mark.parametrize(
    ("real", "test", "message"),
    [
        ((np.ones(5), np.ones((5, 1))), [0], "flatten a column"),
        (([1, math.nan], [0, 0]), [0], "real targets has NaN at position 1"),
        (([1, 2], [0, 0]), [math.inf], "test predictions is inf"),
        (([1, 2], [0, 0]), ([0], [1]), "test is a pair"),
        (([1], [0], [2]), [0], "synthetic must be"),
        (np.ones(5), [0], "real must be a tuple"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is read as a batch")
def test_bad_input(real, test, message):
    with pytest.raises(ValueError, match=message):
        gt.conformal_interval(real, ([], []), test, **LEVELS)
