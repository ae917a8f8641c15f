"""pLDDT along the sequence, with the threshold and the residues abstained on."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from gespi_torch.plots.style import INK, finish, new_figure, one_line, tidy

_ACCEPTED, _ABSTAINED = "#0072B2", "#D55E00"


def plot_plddt(residues: pd.DataFrame, threshold: float, name: str) -> Figure:
    figure = new_figure(3.4)
    axes = figure.subplots()
    tidy(axes, "y")
    plddt, abstained = residues["plddt"].to_numpy(), residues["abstain"].to_numpy()
    edges = np.arange(len(plddt) + 1) + 0.5
    for chosen, colour, opacity in ((~abstained, _ACCEPTED, 0.45), (abstained, _ABSTAINED, 1.0)):
        axes.stairs(np.where(chosen, plddt, 0), edges, fill=True, color=colour, alpha=opacity, linewidth=0)
    chains = residues["chain"].to_numpy()
    starts = np.flatnonzero(chains[1:] != chains[:-1]) + 1
    axes.vlines(edges[starts], 0, 100, color=INK, linewidth=0.8)
    labels = list(residues["chain"] + ":" + residues["residue"] if len(starts) else residues["residue"])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda x, _: one_line(labels[int(x) - 1], 12) if 1 <= x <= len(labels) else "")
    )
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, 102), ylabel="pLDDT")
    axes.set_xlabel("Chain and residue" if len(starts) else "Residue")
    axes.set_title(one_line(name, 90), loc="left", fontsize=10, color=INK)
    axes.axhline(min(max(threshold, 0), 101), color=INK, linewidth=1, linestyle="--")
    legend = {
        f"accepted ({(~abstained).sum():,})": Patch(color=_ACCEPTED, alpha=0.45, linewidth=0),
        f"abstained on ({abstained.sum():,})": Patch(color=_ABSTAINED, linewidth=0),
        f"threshold {threshold:g}": Line2D([], [], color=INK, linewidth=1, linestyle="--"),
    }
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return finish(figure)
