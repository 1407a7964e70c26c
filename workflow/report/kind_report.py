"""What a study kind adds to the report."""

from typing import TYPE_CHECKING, Any, Protocol

from .figures.canvas import Drawing
from .tables import Table

if TYPE_CHECKING:
    from ..store.results import Results


class KindReport(Protocol):
    def findings(self, results: "Results") -> list[str]:
        """The answer in a few sentences, beside those that every game gets."""

    def figures(self, results: "Results") -> list[Drawing]:
        """The kind's own figures, beside those that every game gets."""

    def tables(self, results: "Results") -> list[Table]:
        """The kind's own result tables, from the store alone."""


def opens_report(kind: KindReport) -> bool:
    """Whether a game's own findings, tables and figures stand first. Each figure then follows the table of its name."""
    return getattr(kind, "OPENS_REPORT", False)


def further_json(kind: KindReport, results: "Results") -> dict[str, Any]:
    """The keys that a kind adds to `show --json`, if it has a function `as_json`."""
    return kind.as_json(results) if hasattr(kind, "as_json") else {}


def snippet_of(kind: KindReport, results: "Results") -> str:
    """Keys for the user to paste into the study, if the kind has a function `snippet`."""
    return kind.snippet(results) if hasattr(kind, "snippet") and results.has_own_results else ""
