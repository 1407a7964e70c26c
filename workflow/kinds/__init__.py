"""The study kinds. Each is a module of this package, and `KINDS` is the one other place that names it."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, cast

if TYPE_CHECKING:
    from ...cases.studies.study import Study
    from ..report.figures.canvas import Drawing
    from ..report.tables import Table
    from ..session import Session
    from ..store.results import Results

KINDS = ("investment", "redispatch", "scenario-tree", "multi-stage", "tso-dso")


class Kind(Protocol):
    """What a kind's module offers. It imports its solver only inside functions that run on workers."""

    def load(self, document: dict[str, Any], path: Path) -> "Study":
        """Validate a study file's contents, raising InputError with all faults."""

    def describe(self, study: Any) -> dict[str, Any]:
        """What `check` says beyond the network's size."""

    def solve(self, study: Any, session: "Session") -> None:
        """Play the study's games, or find its plans."""

    def findings(self, results: "Results") -> list[str]:
        """The answer in a few sentences, beside those that every game gets."""

    def figures(self, results: "Results") -> "list[Drawing]":
        """The kind's own figures, beside those that every game gets."""

    def tables(self, results: "Results") -> "list[Table]":
        """The kind's own result tables, from the store alone."""


def kind_named(name: str) -> Kind:
    return cast(Kind, import_module(f".{name.replace('-', '_')}", __name__))
