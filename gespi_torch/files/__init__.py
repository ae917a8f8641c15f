"""The one reader of users' files, and the formats that gespi-torch stores.

Every function takes a path or `-` for standard input, unpacks it, keeps to `limits`, and raises a
ValueError that names the file, the place and the mend.

    sources.read_text(path)            a text file in any encoding, with `\\n` line ends
    records.read_json(path)            the values of a JSON or JSON Lines file
    read.read_table(path, reading)     a `Table`, from any kind of file; `Reading` settles what is ambiguous
    arrays.read_arrays(path)           NumPy arrays by name, from .npy, .npz, .pt or safetensors
    data.Data(role, path, column)      a table or scores, for `groups`, `successes` and `p_values`
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
