from .heatmaps import head_heatmaps as head_heatmaps
from .heatmaps import plot_heatmaps as plot_heatmaps
from .scans import plot_scan as plot_scan
from .scoring import ablate_heads as ablate_heads
from .scoring import score_heads as score_heads
