"""Adjusted p-values by sorting each family."""

import torch
from torch import Tensor


def adjust(
    p: Tensor, weights: Tensor, thresholds: Tensor, edges: list[tuple[float, float]], upward: bool
) -> Tensor:
    ordered, order = p.sort(dim=-1)
    scaled = (ordered * weights.to(p.device)).clamp_(max=1)
    for (within, beyond), steps in zip(edges, thresholds.to(p.device), strict=True):
        scaled = torch.where(ordered <= steps, scaled.clamp(max=within), scaled.clamp(min=beyond))
    running = scaled.flip(-1).cummin(-1).values.flip(-1) if upward else scaled.cummax(-1).values
    return torch.empty_like(running).scatter_(-1, order, running)
