# What the pipelines may use of this package. It is not public.
from .arguments import Number as Number
from .arguments import exact as exact
from .arguments import one_of as one_of
from .arguments import pair as pair
from .arguments import probability as probability
from .arguments import whole as whole
from .devices import choose_device as choose_device
from .extras import require_extra as require_extra
from .levels import Levels as Levels
from .progress import progress_bar as progress_bar
from .random import choose_seed as choose_seed
from .tensors import as_tensor as as_tensor
from .text import csv_cell as csv_cell
from .text import printable as printable
from .text import show as show
from .text import spreadsheet_cell as spreadsheet_cell
from .text import suggestion as suggestion
