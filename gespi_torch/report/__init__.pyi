# What the pipelines may use of this package. It is not public.
from .heads import Scan as Scan
from .pictures import drawing as drawing
from .pictures import saved as saved
from .points import describe as describe
from .tables import print_summary as print_summary
from .write import write_report as write_report
