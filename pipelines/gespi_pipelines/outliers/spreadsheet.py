"""A data frame as CSV in which users' text stays text."""

import re
from typing import Any

import pandas as pd

from gespi_torch.core import csv_cell


def as_csv(frame: pd.DataFrame) -> bytes:
    def cell(value: Any) -> Any:
        if not isinstance(value, str) or re.fullmatch(r"-\d+,\d+", value):  # a decimal comma is no formula
            return value
        return csv_cell(value)

    safe = frame.copy()
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        safe[name] = frame[name].astype(object).map(cell)
    return safe.rename(columns=cell).to_csv(index=False, lineterminator="\n").encode()
