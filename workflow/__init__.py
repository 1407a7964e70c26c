"""Run studies and open their results.

These names, the command line, the study file's keys and the result store are gridworth's public interface.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..cases.errors import InputError
    from .api import load_study, open_results, run
    from .errors import RunError

__all__ = ["InputError", "RunError", "load_study", "open_results", "run"]
_HOMES = {"InputError": "..cases.errors", "RunError": ".errors"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts at once and can limit NumPy's threads before it loads."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, ".api"), __name__), name)
