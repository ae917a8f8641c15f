"""ImageNet's 1,000 classes, and the 30 that the paper uses. Both lists ship with open_clip and timm."""

import functools

from gespi_torch.core import require_extra

PAPER_CLASSES = (
    0, 13, 15, 16, 17, 18, 20, 157, 207, 208, 217, 222, 250, 270, 321,
    326, 336, 337, 389, 392, 395, 444, 626, 676, 852, 862, 880, 991, 993, 994,
)  # fmt: skip


@functools.cache
def class_names() -> tuple[str, ...]:
    """The names that CLIP is prompted with, by index. "missile" and "sunglasses" each occur twice."""
    require_extra("vision", "open_clip")
    from open_clip import IMAGENET_CLASSNAMES

    return tuple(IMAGENET_CLASSNAMES)


@functools.cache
def wordnet_ids() -> tuple[str, ...]:
    """Ids such as "n01440764", by index."""
    require_extra("vision", "timm")
    from timm.data import ImageNetInfo

    return tuple(ImageNetInfo().label_names())


@functools.cache
def synonyms() -> tuple[str, ...]:
    """WordNet's words for each class, such as "tench, Tinca tinca", by index."""
    require_extra("vision", "timm")
    from timm.data import ImageNetInfo

    return tuple(ImageNetInfo().label_descriptions())
