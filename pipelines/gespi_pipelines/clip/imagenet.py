"""ImageNet's lists, which are public under this package's name."""

from gespi_pipelines.images.imagenet import PAPER_CLASSES, class_names, wordnet_ids

__all__ = ["PAPER_CLASSES", "class_names", "wordnet_ids"]
