"""Any file as a ScoreFile, by the steps that a study's input takes."""

from gespi_torch.files.arrays import array_kind, read_arrays
from gespi_torch.files.as_scores import from_arrays, stored_scores, table_scores
from gespi_torch.files.read import read_table
from gespi_torch.files.sources import Source


def read_scores(path, reading=None, wide=False):
    source = Source(path)
    if (file := stored_scores(source)) is not None:
        return file
    if array_kind(source):
        return from_arrays(source.name, read_arrays(source), (), None, "--column")
    return table_scores(read_table(source, reading), scores=(), labels=None, flag="--column", wide=wide)
