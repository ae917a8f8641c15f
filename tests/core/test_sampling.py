import hashlib
import itertools
from collections import Counter

import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

from gespi_torch.core import random
from gespi_torch.kernels.draws import sample
from gespi_torch.kernels.draws.order_statistics import OrderStatistics


def splitmix(state, position):
    z = (state + (position + 1) * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def shuffled(key, population, count):
    deck = {}
    for i in range(count):
        j = i + int(((splitmix(key, i) >> 12) + 0.5) / 2**52 * max(population - i, 1))
        deck[i], deck[j] = deck.get(j, j), deck.get(i, i)
    return [deck[i] for i in range(count)]


def keys(count, device, stream="test"):
    return random.stream_keys(0, stream, torch.arange(count, device=device))


def test_the_generator_is_splitmix64(device):
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [x % 2**64 for x in random.split(torch.tensor(1234567, device=device), 3).tolist()] == published
    start = int.from_bytes(hashlib.blake2b(b"0/test", digest_size=8).digest(), "little")
    assert [x % 2**64 for x in keys(50, device).tolist()] == [splitmix(start, t) for t in range(50)]


def test_uniforms_are_independent_across_trials_positions_and_streams(device):
    u, other = (random.uniform(keys(40_000, device, stream), 2).cpu() for stream in "ab")
    cells = (torch.stack([u[1:, 0], u[:-1, 0], u[1:, 1], other[1:, 0]]) * 5).long()
    counts = (cells * torch.tensor([[1], [5], [25], [125]])).sum(0).bincount(minlength=625)
    assert scipy.stats.chisquare(counts).pvalue > 1e-3


@given(st.lists(st.integers(0, 60), min_size=1, max_size=5), st.integers(0, 60))
def test_sample_against_a_plain_shuffle(device, populations, count):
    own = keys(len(populations), device)
    drawn = sample(own, torch.tensor(populations, device=device), count)
    assert drawn.tolist() == [
        shuffled(key, size, count) for key, size in zip(own.tolist(), populations, strict=True)
    ]


def test_every_ordered_sample_is_equally_likely(device):
    counts = Counter(map(tuple, sample(keys(30_000, device), 5, 3).tolist()))
    assert set(counts) == set(itertools.permutations(range(5), 3))
    assert scipy.stats.chisquare(list(counts.values())).pvalue > 1e-3


def test_a_pool_beyond_2_to_the_24_has_no_repeats(device):
    drawn = sample(keys(1, device), 2**24 + 1, 200_000)
    assert len(drawn.unique()) == 200_000
    assert 2**24 - 2000 < drawn.max() <= 2**24


@pytest.mark.parametrize(("first", "last"), [(1, 2), (2, 4), (4, 5), (5, 5), (1, 5), (3, 3)])
def test_order_statistics_against_all_subsets(device, first, last):
    populations = [9, 5, 7]
    drawn = OrderStatistics(populations, 5, first, last, device).draw(random.split(keys(8000, device), 3))
    for group, population in enumerate(populations):
        law = Counter(subset[first - 1 : last] for subset in itertools.combinations(range(population), 5))
        seen = Counter(map(tuple, drawn[:, group].tolist()))
        assert set(seen) == set(law)
        if len(law) > 1:
            expected = [8000 * ways / law.total() for ways in law.values()]
            assert scipy.stats.chisquare([seen[window] for window in law], expected).pvalue > 1e-4
