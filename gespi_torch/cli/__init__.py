"""Thin commands. They import torch only when they run, so that `gespi --help` is quick."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
