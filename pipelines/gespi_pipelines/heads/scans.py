"""The picture of `gespi scan`, for a scan made in Python."""

from matplotlib.figure import Figure

from gespi_torch import Decision
from gespi_torch.report import Scan


def plot_scan(decision: Decision, *, title: str = "") -> Figure:
    """Mark, by layer and head, what real data alone found and what the synthetic data gained.

    Args:
        decision: What `permutation_scan` returns for groups of shape `[layers, heads, images]`.

    >>> import torch, gespi_torch as gt
    >>> groups = torch.arange(24.0).view(2, 3, 4), torch.zeros(2, 3, 4)
    >>> figure = plot_scan(gt.permutation_scan(groups, groups, alpha=0.1, epsilon=0.05))
    """
    if decision.p_real is None or decision.p_real.ndim != 2:
        raise ValueError("decision must come from a test of groups whose shape is [layers, heads, images].")
    return Scan(decision, *decision.p_real.shape).figure(title)
