"""Every figure, from tables and arrays. Nothing here touches pyplot or matplotlib's global settings."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
