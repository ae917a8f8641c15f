"""How unlike the others a row looks, apart from its numbers: the chance that an ordinary row looks so."""

import re
import unicodedata

import numpy as np
import pandas as pd

from gespi_torch.files import cells, names, words
from gespi_torch.files.table import Table

_NAMED, _LEAST, _APART, _OWN_CATEGORY, _MARKED = 0.0009, 0.002, 0.02, 0.05, 0.12


class Looks:
    """Of some rows of a table.

    Attributes:
        texts: The cells of the columns that are `worded`, and of the first, which may number the rows.
        has_ids: Whether every row has an id of one make, such as p1, p2. An index would count a total too.
    """

    def __init__(self, table: Table, rows: np.ndarray, worded: list[str], is_number: np.ndarray) -> None:
        columns = dict.fromkeys([*worded, table.columns[0]])
        self.texts = {x: list(map(_name, table.stored[x].iloc[rows].tolist())) for x in columns}
        self.has_ids = any(_are_ids(self.texts[x]) and not names.is_index(x) for x in worded)
        self._codes = {x: pd.Index(texts).factorize()[0] for x, texts in self.texts.items()}
        self._shapes = {x: pd.Index(map(_shape, texts)).factorize()[0] for x, texts in self.texts.items()}
        self._worded, self._is_number = worded, is_number
        skipped = table.stored.index[rows].to_numpy() - rows
        self._parts = skipped + np.cumsum(~is_number.any(1))  # between empty lines, or rows of words alone

    def chance(self, row: int, kept: np.ndarray) -> float:
        """Beside the rows that are `kept`. It is 1 unless the row is marked out from them."""
        parts = self._parts[kept]
        is_apart = parts[0] == parts[-1] != self._parts[row]
        has_gap = (self._is_number[kept].all(0) & ~self._is_number[row]).any()
        chance = _APART if is_apart or has_gap else 1
        for column, texts in self.texts.items():
            codes = self._codes[column]
            is_new = codes[row] not in codes[kept]
            if is_new and words.names_a_summary(texts[row]):
                return _NAMED
            if texts[row] and (codes == codes[row]).sum() > 1:  # a class or a group, as points have
                chance *= 10 if column in self._worded else 1
            elif column in self._worded[:1] and is_new:
                category = max(_novelty(codes, row, kept), _OWN_CATEGORY)
                chance *= min(_novelty(self._shapes[column], row, kept), category)
            elif is_new:
                chance *= _novelty(self._shapes[column], row, kept)
        return max(chance, _LEAST) if chance <= _MARKED and not self.has_ids else 1


def _novelty(codes: np.ndarray, row: int, kept: np.ndarray) -> float:
    """A new value is about as likely as the share of values that occur once (Good and Turing's estimate)."""
    counts = np.bincount(codes[kept], minlength=codes.max() + 1)
    if counts[codes[row]]:
        return 1
    chance = ((counts == 1).sum() + 1) / (kept.sum() + 1)
    return chance**3 if np.count_nonzero(counts) == 1 else chance


def _name(value: object) -> str:
    text = cells.label(cells.as_text(value)[:60])
    return "" if cells.is_missing(text) else text


def _are_ids(texts: list[str]) -> bool:
    return len(set(texts)) == len(texts) and len({re.sub(r"\d+", "0", x) for x in texts}) == 1


def _shape(text: str) -> str:
    """What names have in common even when each is another word."""
    if any(map(str.isdigit, text)):
        return "percentile" if "%" in text else "numbered"
    script = unicodedata.name(text[:1] or " ", "").partition(" ")[0]
    return f"{script} {text.isupper()} {text.islower()} {text.endswith(':')} {len(text) == 1}"
