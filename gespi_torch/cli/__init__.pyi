# What the pipelines may use of this package. It is not public.
from .main import register_package as register_package
from .options import SEPARATORS as SEPARATORS
from .options import Json as Json
from .options import Rule as Rule
from .options import SummaryRows as SummaryRows
from .options import grouped as grouped
