"""The same hypotheses, with a real and a pooled p-value each, from one file or from two."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gespi_torch.files import columns, names
from gespi_torch.files.account import listed
from gespi_torch.files.data import Data

logger = logging.getLogger("gespi_torch")
_REAL, _POOLED = ("p_real", "real", "real_p"), ("p_pooled", "pooled", "pooled_p")


@dataclass(frozen=True)
class Family:
    ids: list[str]
    p_real: np.ndarray
    p_pooled: np.ndarray


@dataclass(frozen=True)
class _Half:
    """One file's p-values. `is_named` says whether the ids are names rather than places."""

    data: Data
    p: np.ndarray
    ids: list[str]
    is_named: bool


def from_one_file(data: Data, real: str | None, pooled: str | None) -> Family:
    table = data.table
    real = table.column(real) if real else table.find(*_REAL)
    pooled = table.column(pooled) if pooled else table.find(*_POOLED)
    if real is None or pooled is None or real == pooled:
        raise ValueError(
            f"{data.name} needs the columns p_real and p_pooled, and has {listed(table.columns)}. Name them "
            "with --column and --pooled-column, or give the pooled p-values as a second file."
        )
    p_real, p_pooled = _p_values(data, [real, pooled])
    return Family(data.ids(real, pooled), p_real, p_pooled)


def from_two_files(real: Data, pooled: Data) -> Family:
    first, second = _half(real, _REAL), _half(pooled, _POOLED)
    return _by_id(first, second) if first.is_named and second.is_named else _by_order(first, second)


def _p_values(data: Data, chosen: Sequence[str]) -> np.ndarray:
    values = data.numbers(chosen).T
    for name, p in zip(chosen, values, strict=True):
        data.table.refuse((p < 0) | (p > 1), name, "is not a p-value", "P-values lie between 0 and 1.")
    return values


def _half(data: Data, usual: Sequence[str]) -> _Half:
    if data.file is not None:
        ids = data.ids()
        return _Half(data, data.sample(), ids, ids != list(map(str, range(len(ids)))))
    data.column = data.column or data.table.find(*usual)
    name = data.score_column()
    (p,) = _p_values(data, [name])
    key = columns.id_column(data.table, [name])
    is_counted = key is None or (names.is_index(key) and columns.holds_numbers(data.table, key))
    return _Half(data, p, data.ids(name), not is_counted)


def _by_order(real: _Half, pooled: _Half) -> Family:
    if real.data.dropped or pooled.data.dropped:
        raise ValueError(
            f"Without ids, {real.data.name} and {pooled.data.name} cannot be matched once rows are dropped. "
            "Add ids."
        )
    if len(real.p) != len(pooled.p):
        raise ValueError(
            f"{real.data.name} has {len(real.p):,} p-values and {pooled.data.name} {len(pooled.p):,}. "
            "Give the same hypotheses."
        )
    if real.is_named or pooled.is_named:
        logger.warning("Only one file has ids, so the hypotheses are matched in the order of the rows.")
    return Family(pooled.ids if pooled.is_named else real.ids, real.p, pooled.p)


def _by_id(real: _Half, pooled: _Half) -> Family:
    first, second = pd.Index(real.ids), pd.Index(pooled.ids)
    for data, own, other in ((real.data, first, second), (pooled.data, second, first)):
        if own.has_duplicates:
            repeated = own[own.duplicated()][0]
            raise ValueError(f"{data.name} has the id {repeated!r:.60} twice. Give each its own.")
        alone = list(own.difference(other))
        if alone and not (real.data.dropped or pooled.data.dropped):
            raise ValueError(
                f"Only {data.name} has the hypothesis {listed(alone)}. Give the same in both files."
            )
        data.leave_out(~own.isin(other))
    shared = first.isin(second)
    if not shared.all() or len(second) > len(first):
        logger.warning("%d hypotheses have both p-values, and are tested.", shared.sum())
    return Family(list(first[shared]), real.p[shared], pooled.p[second.get_indexer(first[shared])])
