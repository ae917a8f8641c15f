# What the pipelines may use of this package. It is not public.
from .shards import SHARD_HELP as SHARD_HELP
from .shards import Shard as Shard
