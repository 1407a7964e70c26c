"""Named arrays as one vector, which is the form in which the workflow stores a warm start."""

import json
from collections.abc import Mapping

import numpy as np

from ...cases.arrays import Array, Floats


def packed(arrays: Mapping[str, Array]) -> Floats:
    """An array that is mostly zeros is stored as the positions and values of its other entries."""
    header, pieces = [], []
    for name, array in arrays.items():
        flat = array.ravel()
        is_sparse = 3 * np.count_nonzero(flat) < len(flat)
        pieces.append(np.concatenate([at := np.flatnonzero(flat), flat[at]]) if is_sparse else flat)
        header.append((name, array.dtype.str, array.shape, len(pieces[-1]), bool(is_sparse)))
    text = json.dumps(header).encode()
    words = np.frombuffer(text.ljust(-(-len(text) // 8) * 8), dtype="<f8")
    return np.concatenate([[len(words)], words, *pieces])


def unpacked(vector: Floats) -> dict[str, Array]:
    end, arrays = 1 + int(vector[0]), {}
    for name, dtype, shape, length, is_sparse in json.loads(vector[1:end].astype("<f8").tobytes()):
        piece, end = vector[end : end + length], end + length
        array = arrays[name] = np.zeros(shape, dtype)
        array.ravel()[piece[: length // 2].astype(int) if is_sparse else slice(None)] = piece[is_sparse * length // 2 :]
    return arrays
