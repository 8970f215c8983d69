"""Reading npz archives that may be damaged. `np.load` can stop before an entry's checksum, so it is not used."""

import zipfile
import zlib
from tokenize import TokenError
from typing import BinaryIO

import numpy as np

from solvers.policies.table_size import MAX_STATES

DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    TokenError,
    EOFError,
    OSError,
    LookupError,
    ValueError,
    TypeError,
    RuntimeError,
)
"""What reading a damaged archive, and then looking into it, can raise."""


def read_arrays(file: BinaryIO) -> dict[str, np.ndarray]:
    """The arrays of an archive, by name. Each has passed its checksum before any of it is parsed."""
    arrays = {}
    with zipfile.ZipFile(file) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > 8 * MAX_STATES + 2**24:
            raise ValueError("it unpacks to more than the largest table")
        if damaged := archive.testzip():
            raise ValueError(f"{damaged} fails its checksum")
        for entry in archive.infolist():
            if not entry.filename.endswith(".npy"):
                continue
            with archive.open(entry) as member:
                np.lib.format.read_magic(member)
                shape, _, dtype = np.lib.format.read_array_header_1_0(member)
                if member.tell() + np.prod(shape, dtype=float) * dtype.itemsize != entry.file_size:
                    raise ValueError(f"{entry.filename} does not have the size that it declares")
                member.seek(0)
                arrays[entry.filename.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays
