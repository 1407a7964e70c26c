"""Names for the array types in use here, and digests by which a run knows that its data is unchanged."""

import hashlib
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Phasors: TypeAlias = NDArray[np.inexact[Any]]
Indices: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Texts: TypeAlias = NDArray[np.str_]
Array: TypeAlias = NDArray[Any]


def digest(data: object) -> str:
    return "sha256:" + hashlib.sha256(repr(data).encode()).hexdigest()
