"""Arrays in scratch files, which hold all that a shard knows between its tasks."""

import json

import numpy as np
import pyarrow as pa

from nnmint_dask._storage import storage

Arrays = dict[str, np.ndarray]

_CODEC = "lz4_raw"
_HEADER_BYTES = 8  # which give the length of the list of arrays


def save(path: str, arrays: dict[str, np.ndarray | None]) -> None:
    """Whole numbers are stored as differences, which repeat where series are in order."""
    listed, contents = [], []
    for name, array in arrays.items():
        if array is not None:
            flat = np.ascontiguousarray(array).ravel()
            if flat.dtype.kind in "iu":
                flat = np.concatenate([flat[:1], np.diff(flat)])
            contents.append(pa.compress(flat.view(np.uint8), _CODEC))
            listed.append((name, array.dtype.str, array.shape, len(contents[-1])))
    header = json.dumps(listed).encode()

    def write() -> None:
        with storage.creating(path) as file:
            for content in (len(header).to_bytes(_HEADER_BYTES, "little"), header, *contents):
                file.write(memoryview(content))

    storage.retrying(write)


def load(path: str) -> Arrays:
    content, arrays = memoryview(storage.read(path)), {}
    end = _HEADER_BYTES + int.from_bytes(content[:_HEADER_BYTES], "little")
    for name, kind, shape, size in json.loads(bytes(content[_HEADER_BYTES:end])):
        start, end, length = end, end + size, int(np.prod(shape)) * np.dtype(kind).itemsize
        flat = np.empty(0, kind)
        if length:
            flat = np.frombuffer(pa.decompress(content[start:end], length, _CODEC), kind)
            flat = np.require(flat, requirements="W")
        if flat.dtype.kind in "iu":
            np.cumsum(flat, out=flat, dtype=flat.dtype)
        arrays[name] = flat.reshape(shape)
    return arrays
