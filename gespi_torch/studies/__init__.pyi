# What the pipelines may use of this package. It is not public.
from .outlier_pools import KINDS as KINDS
from .outlier_pools import inliers_and_outliers as inliers_and_outliers
from .protocol import Metrics as Metrics
from .simulate import Progress as Progress
from .simulate import simulate_sweep as simulate_sweep
