from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests

import gespi_torch as gt
from tests.twins import ALPHAS, EPSILONS, exact

LEVELS = {"alpha": 0.05, "epsilon": 0.02}
STATSMODELS = {"holm": "holm", "hochberg": "simes-hochberg", "bonferroni": "bonferroni", "synthbh": "fdr_bh"}
# Coarse decimals, so that ties and p-values equal to a threshold are common.
DECIMALS = st.one_of(st.integers(0, 24), st.integers(0, 200)).map(lambda i: Fraction(i, 200))
FAMILIES = st.lists(st.tuples(DECIMALS, DECIMALS), min_size=1, max_size=10)


def stepwise(p, level, method, k=1):
    """The textbook definition, in fractions."""
    m, ordered = len(p), sorted(p)
    shares = {"bonferroni": lambda i: Fraction(k, m), "synthbh": lambda i: Fraction(i, m)}
    share = shares.get(method, lambda i: Fraction(k, m if i <= k else m + k - i))
    passes = [x <= level * share(i) for i, x in enumerate(ordered, 1)]
    if method in ("hochberg", "synthbh"):
        count = max((i for i, ok in enumerate(passes, 1) if ok), default=0)
    else:
        count = [*passes, False].index(False)
    return np.array([x in ordered[:count] for x in p])


def run(family, device, dtype=torch.float64, **options):
    p, q = torch.tensor([[float(x) for x in both] for both in family], dtype=dtype, device=device).T
    return gt.multiple_test(p, q, **options)


@given(
    family=FAMILIES,
    alpha=st.sampled_from(ALPHAS),
    epsilon=st.sampled_from(EPSILONS),
    k=st.integers(1, 3),
    guardrails=st.sampled_from(["two-sided", "one-sided"]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
@pytest.mark.parametrize("method", ["holm", "hochberg", "bonferroni"])
def test_against_the_definition(device, method, family, alpha, epsilon, k, guardrails, dtype):
    (p, q), k = zip(*family, strict=True), min(k, len(family))
    options = {"method": method, "k": k, "alpha": alpha, "epsilon": epsilon, "guardrails": guardrails}
    decision = run(family, device, dtype, **options)
    only_real, pooled = (stepwise(x, exact(alpha), method, k) for x in (p, q))
    guardrail = stepwise(p, exact(alpha) + exact(epsilon), method, k)
    gespi = pooled & guardrail | (only_real & (guardrails == "two-sided"))
    assert [x.tolist() for x in decision.answers.values()] == [
        x.tolist() for x in (only_real, guardrail, pooled, gespi)
    ]
    assert torch.equal(decision.p_gespi <= alpha, decision.gespi)


@given(family=FAMILIES, alpha=st.sampled_from(ALPHAS), epsilon=st.sampled_from(EPSILONS))
def test_synthbh_against_the_definition(device, family, alpha, epsilon):
    decision = run(family, device, method="synthbh", alpha=alpha, epsilon=epsilon)
    shrink = exact(alpha) / (exact(alpha) + exact(epsilon))
    merged = [min(p, max(q, p * shrink)) for p, q in family]
    assert decision.gespi.tolist() == stepwise(merged, exact(alpha), "synthbh").tolist()
    assert (decision.only_real <= decision.gespi).all()
    assert (decision.gespi <= decision.guardrail).all()


@pytest.mark.parametrize("method", STATSMODELS)
@pytest.mark.parametrize("shape", [(70, 20), (2, 300)])
def test_against_statsmodels(device, method, shape):
    p, q = np.random.default_rng(0).random((2, *shape)) ** 6
    decision = gt.multiple_test(torch.tensor(p, device=device), q, method, **LEVELS)
    for row in (0, -1):
        reject, adjusted = multipletests(p[row], 0.05, STATSMODELS[method])[:2]
        assert decision.only_real[row].tolist() == reject.tolist()
        np.testing.assert_allclose(decision.p_real[row].cpu(), adjusted, rtol=1e-12)


def test_p_gespi_is_the_smallest_alpha_that_rejects():
    p, q = np.random.default_rng(1).random((2, 8)) ** 3 / 5
    for j, smallest in enumerate(gt.multiple_test(p, q, **LEVELS).p_gespi.tolist()):
        around = [gt.multiple_test(p, q, alpha=smallest * x, epsilon=0.02).gespi[j] for x in (0.999, 1.001)]
        assert around == [False, True]


@pytest.mark.parametrize("method", ["holm", "hochberg"])
def test_equality_rejects(device, method):
    p = torch.tensor([0.01, 0.025, 0.05], dtype=torch.float64, device=device)
    assert gt.multiple_test(p, p, method, **LEVELS).only_real.all()


@pytest.mark.parametrize("alpha", ["0.03", "0.07", "0.09", "0.35", "0.12345678901234567"])
def test_a_threshold_is_met_by_itself_and_not_by_the_next_float(device, alpha):
    for m in range(1, 40):
        p = torch.ones(2, m, dtype=torch.float64, device=device)
        p[0, 0] = float(Fraction(alpha) / m)
        p[1, 0] = p[0, 0].nextafter(p.new_ones(()))
        assert gt.multiple_test(p, p, alpha=Fraction(alpha), epsilon=0, axis=-1).gespi[:, 0].tolist() == [
            True,
            False,
        ]


def test_the_guardrail_level_is_the_typed_sum():
    decision = gt.multiple_test([0.07], [0.0], alpha=0.01, epsilon=0.06)
    assert decision.gespi.item()
    assert decision.p_gespi.item() <= 0.01


def test_synthbh_example_and_its_modest_claim():
    p, q = [0.02, 0.09, 0.14, 0.6], [0.5, 0.01, 0.02, 0.001]
    decision = gt.multiple_test(p, q, method="synthbh", alpha=0.1, epsilon=0.1)
    assert decision.gespi.tolist() == [True, True, True, False]
    assert "positive dependence" in str(decision)
    assert "whatever the synthetic data" not in str(decision)


@pytest.mark.parametrize("method", STATSMODELS)
def test_batches_broadcast_and_families_may_be_empty(device, method):
    p = torch.linspace(0, 0.1, 36, device=device).view(6, 6)
    decision = gt.multiple_test(p[:2, None], p[3:], method, **LEVELS)
    assert decision.p_real.shape == decision.p_gespi.shape == (2, 3, 6)
    assert torch.equal(decision.gespi[1, 2], gt.multiple_test(p[1], p[5], method, **LEVELS).gespi)
    assert gt.multiple_test(p[:, :0], p[:, :0], method, **LEVELS).gespi.shape == (6, 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"p_real": [0.01, np.nan, 0.03]}, "p_real has NaN at position 1"),
        ({"p_pooled": [0.1, 0.2, 5]}, "p_pooled is 5 at position 2"),
        ({"p_real": [-0.1, 0.2, 0.3]}, "p_real is -0.1 at position 0"),
        ({"p_pooled": [0.1]}, "same order"),
        ({"p_real": np.ones((2, 3)), "p_pooled": np.ones((4, 3))}, "do not broadcast"),
        *(({"method": name}, "not a monotone loss") for name in ("bh", "fdr_bh", "Benjamini-Hochberg")),
        ({"method": "sidak"}, "method must be one of"),
        ({"k": 0}, "k must be"),
        ({"k": 4}, "only 3 hypotheses"),
        ({"k": 2, "method": "synthbh"}, "Leave it at 1"),
        ({"guardrails": "one-sided", "method": "synthbh"}, "two-sided guardrails only"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        gt.multiple_test(**{"p_real": [0.1] * 3, "p_pooled": [0.1] * 3, **LEVELS} | changes)
