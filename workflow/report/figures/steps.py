"""The prices and flows of the kept steps, packed so small that the page's map can hold them."""

import base64
import json
import math
import zlib
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from ....cases.arrays import Array, Floats
from ...errors import DamagedStore
from ...store.arrays import folder_of, open_node, read_array, row_blocks
from ...store.by_time import HOURLY, SECONDS
from ...store.folder import open_store
from ...store.results import Results

MAX_BYTES = 12_000_000
MIN_BYTES_PER_VALUE = 0.2
"""Prices and flows hardly ever pack smaller, so no attempt is made that would need it."""
UNKNOWN, UNLIMITED = -(2**15), 2**15 - 1
RESOLUTIONS = {"price": 0.01, "flow": 0.1, "rating": 0.1, "at_limit": 1.0, "dc_flow": 0.1}
"""By variable. Larger values keep three significant digits."""


def step_data(results: Results) -> dict[str, Any] | None:
    """All steps if they fit, and else steps at even distances. None if none are kept, or not even one fits."""
    root = open_store(results.folder)
    if not (results.is_complete and HOURLY in root):
        return None
    group = open_node(root, HOURLY)
    arrays = {name: open_node(group, name) for name in RESOLUTIONS if name in group}
    values = sum(arrays[name].size for name in ("price", "flow") if name in arrays)
    stride, count = values * MIN_BYTES_PER_VALUE / MAX_BYTES, arrays["price"].shape[2]
    while True:
        stride = _through_the_day(stride)
        chunks, labels = list(_chunks(arrays, stride)), _packed(json.dumps(_labels(group, stride)).encode())
        if (size := len(labels) + sum(len(chunk["codes"]) for chunk in chunks)) <= MAX_BYTES:
            break
        if stride >= count:
            return None
        stride = max(stride + 1, stride * size / MAX_BYTES)
    return {
        "variables": [[name, array.shape[3], RESOLUTIONS[name]] for name, array in arrays.items()],
        "price_units": arrays["price"].attrs["units"],
        "stride": stride,
        "labels": labels,
        "chunks": chunks,
    }


def _through_the_day(stride: float) -> int:
    """The next whole one that reaches each hour of the day in turn."""
    return next(each for each in range(math.ceil(stride), math.ceil(stride) + 6) if math.gcd(each, 6) == 1)


def _chunks(arrays: dict[str, Any], stride: int) -> Iterator[dict[str, Any]]:
    """Each element's codes follow one another as differences, all low bytes first. That is what packs well."""
    (coalitions, futures, count, _), length = arrays["price"].shape, arrays["price"].chunks[2]
    for coalition, future, span in product(range(coalitions), range(futures), row_blocks(count, length)):
        first = -(-span.start // stride)
        if first * stride < span.stop:
            cells = coalition, future, slice(first * stride, span.stop, stride)
            codes = np.hstack([_codes(_read(array, cells) / RESOLUTIONS[name]) for name, array in arrays.items()])
            changes = np.diff(codes.T, axis=1, prepend=np.int16(0))
            folded = np.ascontiguousarray((changes << 1) ^ (changes >> 15), dtype="<i2")
            packed = _packed(folded.reshape(-1, 1).view(np.uint8).T.tobytes())
            yield {"coalition": coalition, "future": future, "first": first, "count": len(codes), "codes": packed}


def _read(array: Any, cells: tuple[int, int, slice]) -> Floats:
    try:
        return array[cells]
    except (ValueError, RuntimeError) as error:
        chunk = (*cells[:2], cells[2].start // array.chunks[2], 0)
        raise DamagedStore(f"{folder_of(array).joinpath('c', *map(str, chunk))} is damaged") from error


def _codes(values: Floats) -> Array:
    """Up to 1,000 the value itself, and from there 900 codes for each power of ten. So they rise with the values."""
    size = np.minimum(np.abs(values), 1e30)
    power = np.floor(np.log10(np.maximum(size, 100.0))) - 2
    codes = np.where(np.isinf(values), UNLIMITED, 900 * power + np.rint(size / 10**power))
    return np.nan_to_num(np.copysign(codes, values), nan=UNKNOWN).astype(np.int16)


def _packed(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data, 3)).decode()


def _labels(group: Any, stride: int) -> dict[str, Any]:
    def texts(name: str) -> list[str]:
        return read_array(group, name).tolist() if name in group else []

    position = {name: at for at, name in enumerate(texts("bus"))}

    def lines(dimension: str, prefix: str) -> list[list[Any]]:
        names, starts, ends = texts(dimension), texts(f"{prefix}from_bus"), texts(f"{prefix}to_bus")
        long_names = texts(f"{dimension}_long_name") or [""] * len(names)
        return [
            [f"{name} ({long_name})" if long_name else name, position[start], position[end]]
            for name, long_name, start, end in zip(names, long_names, starts, ends, strict=True)
        ]

    return {
        "coalitions": [[name, group.attrs["members"][name]] for name in texts("coalition")],
        "futures": texts("future"),
        "steps": _step_names(group, stride),
        "branches": lines("branch", ""),
        "dc_lines": lines("dc_line", "dc_"),
    }


def _step_names(group: Any, stride: int) -> list[list[str]]:
    """By future, for the steps that it has. One that stands in several blocks is told apart by its block."""
    steps, blocks = read_array(group, "step"), read_array(group, "block")
    seconds = np.full(blocks.shape, np.nan)
    for name in ("time", "timestamp"):
        if name in group and open_node(group, name).attrs["units"] == SECONDS:
            seconds[:] = read_array(group, name)
    is_repeated, precision = np.bincount(steps)[steps] > 1, "s" if np.nansum(seconds % 60) else "m"
    times = np.datetime_as_string(seconds.astype("datetime64[s]"), unit=precision)  # type: ignore[call-overload]

    def name_of(future: int, at: int) -> str:
        name = f"step {steps[at]}" if np.isnan(seconds[future, at]) else times[future, at].replace("T", " ")
        return f"{name}, {blocks[future, at]}" if is_repeated[at] else name

    shown = range(0, len(steps), stride)
    return [[name_of(future, at) for at in shown if blocks[future, at]] for future in range(len(blocks))]
