"""The study kinds. Each is a package here with a module `kind`, and only `KINDS` names it elsewhere."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, cast

from ..report.summary import KindReport

if TYPE_CHECKING:
    from ...cases.studies.study import Study
    from ..runs.run import Run
    from ..store.results import Results

KINDS = ("investment", "appraisal", "redispatch", "scenario-tree", "multi-stage", "tso-dso")


class Kind(KindReport, Protocol):
    """What a kind's module offers. It imports its solver only inside functions that run on workers."""

    def load(self, document: dict[str, Any], path: Path) -> "Study":
        """Validate a study file's contents, raising InputError with all faults."""

    def describe(self, study: Any) -> dict[str, Any]:
        """What `check` says beyond the network's size."""

    def solve(self, study: Any, run: "Run") -> None:
        """Play the study's games, or find its plans."""


def kind_named(name: str) -> Kind:
    package = "expansion" if name in ("scenario-tree", "multi-stage") else name.replace("-", "_")
    return cast(Kind, import_module(f".{package}.kind", __name__))


def kind_of(results: "Results") -> KindReport:
    if results.mode.is_sweep:
        return cast(KindReport, import_module("..report.sweep", __name__))
    return kind_named(results.attributes["study"]["kind"])
