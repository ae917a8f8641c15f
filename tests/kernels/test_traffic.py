"""Counts of launches and bytes. `scripts/benchmark traffic` adds the tally and the risk study."""

import pytest

from benchmarks import traffic

pytestmark = pytest.mark.usefixtures("triton")


@pytest.mark.parametrize(
    ("workload", "launches", "most_bytes"),
    [("conformal", 20, 30_000), ("permutation", 40, 30_000), ("permutation-unequal", 40, 50_000)],
)
def test_a_chunk_keeps_to_its_budget(workload, launches, most_bytes):
    steps = traffic.of_a_chunk(workload, quick=True)
    assert 0 < traffic.total(steps, "launches") <= launches
    assert 1000 < traffic.total(steps, "bytes") / traffic.CHUNK <= most_bytes
