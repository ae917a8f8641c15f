"""Moved to `files.classes`."""

from gespi_torch.files.classes import comparably_named, has_class_words, labels_as_in, with_class_words

__all__ = ["comparably_named", "has_class_words", "labels_as_in", "with_class_words"]
