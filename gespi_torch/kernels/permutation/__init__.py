"""Counting the rows of a bank of permutations that are at least as extreme as the observed one.

Each test's data are centred, scaled by a power of two to at most 1, and rounded to a grid so coarse that
any sum of them is exact in float64: about 2^-43 of their range, for 200 points. A matrix product then
gives the same bits in any order, on any device, and TF32 and autocast leave float64 alone.

Ties count as extreme, and 0.1 + 0.2 must tie with 0.3. So a permutation is extreme when it reaches a
`floor`: the observed statistic, less the most that rounding could have moved the two apart.
"""

from jaxtyping import Float, Int64
from torch import Tensor

from gespi_torch.kernels.dispatch import Operation
from gespi_torch.kernels.permutation import reference
from gespi_torch.kernels.permutation.bank import Bank
from gespi_torch.kernels.permutation.question import Question

_COUNT_EXTREMES = Operation(__name__, "count_extremes", batched=4)
_COUNT_MAXIMA = Operation(__name__, "count_maxima", batched=4)


def count(
    x: Float[Tensor, "trials features n"],
    y: Float[Tensor, "trials features m"],
    keys: Int64[Tensor, " trials"],
    limits: Int64[Tensor, "trials features"],
    bank: Bank,
    question: Question,
) -> Int64[Tensor, "trials features"]:
    """Each test's count in its smaller tail, or its limit if that is less: a form may stop there.

    In a family, a row counts when its largest statistic over the features reaches the feature's own. When
    stepping down, only the features that are no stronger take part in that maximum.
    """
    arguments = x, y, keys, limits, bank, question
    if callable(question.statistic):
        return (reference.count_maxima if question.familywise else reference.count_extremes)(*arguments)
    # For a few tests a matrix product is as quick as a compiled form, and needs no compiling.
    work = max(1, limits.numel() * bank.rows * bank.width // 1024)
    return (_COUNT_MAXIMA if question.familywise else _COUNT_EXTREMES)(*arguments, work=work)
