"""What the readers that go through another tool's library have in common."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError


@contextmanager
def library(name: str, path: Path, extra: str = "") -> Iterator[Any]:
    """The tool's module, kept quiet. Whatever it raises on a file becomes an input error."""
    with warnings.catch_warnings(), _no_logging():
        warnings.simplefilter("ignore")
        try:
            module = import_module(name)
        except ImportError:
            cause = f"reading this network needs {name}: pip install 'gridworth[{extra or name}]'"
            raise InputError(f"{path}: {cause}") from None
        try:
            yield module
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{path}: {name} cannot read it as a network: {type(error).__name__}: {str(error)[:200]}"
            ) from None


@contextmanager
def _no_logging() -> Iterator[None]:
    """These libraries also set up the root logger, which is the calling program's to do."""
    root = logging.getLogger()
    disabled, level, handlers = root.manager.disable, root.level, root.handlers[:]
    logging.disable()
    try:
        yield
    finally:
        logging.disable(disabled)
        root.setLevel(level)
        root.handlers[:] = handlers


def numbers(frame: Any, column: str, default: Any) -> Floats:
    """A column of a pandas table, with the default where it is absent or empty."""
    values = frame[column].to_numpy(dtype=float, na_value=np.nan) if column in frame else np.full(len(frame), np.nan)
    return np.where(np.isnan(values), default, values)


def coordinates(x: Floats, y: Floats) -> dict[str, Floats]:
    """As columns of the buses, if they can be degrees at all."""
    is_given = np.isfinite(x) & np.isfinite(y)
    if not (x[is_given].any() or y[is_given].any()) or (abs(x[is_given]) > 180).any() or (abs(y[is_given]) > 90).any():
        return {}
    return {"longitude_deg": x, "latitude_deg": y}
