"""What a study kind adds to the report."""

from typing import TYPE_CHECKING, Protocol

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
