"""The rule, exact levels, random numbers, sampling, selection, tensor checks and devices."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
