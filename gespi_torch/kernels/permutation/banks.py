"""The banks that one test keeps."""

import threading

import torch

from gespi_torch.kernels.permutation.bank import Bank
from gespi_torch.kernels.permutation.strata import Cells, StratifiedBank

_BUILDING = threading.Lock()


class Banks:
    """Those of the latest seed, each built once, whichever thread asks first."""

    def __init__(self, paired: bool, permutations: int) -> None:
        self._paired, self._permutations = paired, permutations
        self._banks: dict[tuple[int, Cells, torch.device], Bank] = {}

    def get(self, seed: int, cells: Cells, device: torch.device) -> Bank:
        with _BUILDING:
            if (seed, cells, device) not in self._banks:
                self._banks = {key: bank for key, bank in self._banks.items() if key[0] == seed}
                self._banks[seed, cells, device] = self._build(seed, cells, device)
            return self._banks[seed, cells, device]

    def _build(self, seed: int, cells: Cells, device: torch.device) -> Bank:
        if len(cells) > 1:
            return StratifiedBank(cells, self._permutations, seed, device)
        return Bank(cells[0], self._paired, self._permutations, seed, device)
