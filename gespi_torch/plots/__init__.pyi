# What the pipelines may use of this package. It is not public.
from .heatmaps import heatmaps_figure as heatmaps_figure
from .plddt import plot_plddt as plot_plddt
from .style import INK as INK
from .style import add_legend as add_legend
from .style import finish as finish
from .style import looks_of as looks_of
from .style import new_figure as new_figure
from .style import tidy as tidy
from .style import wrapped as wrapped
