"""Which items a file marks as outliers. A mark counts by its name, never by its place among the classes."""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gespi_torch.files import cells, columns, names, words
from gespi_torch.files.data import Data
from gespi_torch.files.scores import ScoreFile
from gespi_torch.files.table import Table

logger = logging.getLogger("gespi_torch")
_IS_OUTLIER = {**cells.BOOLEANS, "inlier": False, "normal": False, "outlier": True, "anomaly": True}
_MEND = "Give 1 for an outlier and 0 for an inlier."


def marks_column(table: Table) -> str | None:
    """The column called outlier or the like, unless it holds scores."""
    found = table.find(*names.OUTLIERS)
    if found is None or len(table.columns) == 1:
        return None
    texts = [cells.label(x).lower() for x in table.sample(found) if not cells.is_missing(x)]
    marks = sum(x in _IS_OUTLIER or x == "-1" for x in texts)
    # Codes such as 1 and 2, or -1 and 1, are marks too. They are refused later: either may be the outlier.
    is_coded = len(set(texts)) <= 2 < len(texts) and all(map(str.isdecimal, texts))
    return found if 2 * marks > len(texts) or is_coded or not columns.holds_numbers(table, found) else None


def _marks(labels: Sequence[str]) -> np.ndarray:
    """1 for an outlier, 0 for an inlier, and NaN for what is neither."""
    truths = words.truths(labels)
    return np.array([_IS_OUTLIER.get(x.lower(), truths.get(x, np.nan)) for x in labels], float)


def marked_items(file: ScoreFile, name: str) -> Tensor:
    """Of a file that has labels. `name` names it in errors."""
    assert file.labels is not None
    used, places = file.labels.unique(return_inverse=True)
    labels = [file.classes[x] if file.classes else str(x) for x in used.tolist()]
    marks = _marks(labels)
    if np.isnan(marks).any():
        raise ValueError(f"{name} has the label {labels[np.isnan(marks).argmax()]!r}. {_MEND}")
    return torch.from_numpy(marks == 1)[places]


def unmarked(data: Data, column: str | None) -> np.ndarray:
    """Which items are not marked as outliers, by a score file's labels or in a table's `column`."""
    marked = np.zeros(data.account().rows, bool)
    if data.file is not None and data.file.labels is not None:
        marked = marked_items(data.file, data.name).numpy()
    elif column is not None:
        codes, found = pd.factorize(data.table.labels(column, gaps=True))
        data.table.used[column] = None
        marks = _marks(found)[codes]
        data.table.refuse(np.isnan(marks), column, "marks neither an outlier nor an inlier", _MEND)
        marked = marks == 1
    elif data.file is None and (labels := columns.label_columns(data.table)):
        logger.warning(
            "%s: every row counts as an inlier, whatever its %r. To leave some out, add a column 'outlier'.",
            data.name,
            labels[0],
        )
    if marked.any():
        counts = f"{marked.sum()} of {len(marked)}"
        logger.warning("%s: left out %s points, which are marked as outliers.", data.name, counts)
        data.leave_out(marked)
    return ~marked
