"""Which residues of a predicted protein structure to distrust, by risk control over pLDDT thresholds."""

import lazy_loader

from gespi_torch.core import require_extra

require_extra("protein", "gemmi", "ijson", "requests")
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
