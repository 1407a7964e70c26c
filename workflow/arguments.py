"""The arguments that several commands share, and what they load."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..cases.errors import Faults

if TYPE_CHECKING:
    from ..cases.studies.study import Study
    from .cluster.profile import Profile
    from .runs.sweep import Sweep

StudyArgument = Annotated[str, typer.Argument(metavar="STUDY", help="A study file, or a bundled example's name.")]
FolderArgument = Annotated[Path, typer.Argument(metavar="DIR", help="A run's result folder.")]
OutOption = Annotated[Path | None, typer.Option(metavar="DIR", help="The result folder. [default: results/NAME]")]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key of the study; repeatable.")
]
PlainOption = Annotated[bool, typer.Option("--plain", help="Solve every coalition cold, with all outages.")]
ClusterOption = Annotated[str | None, typer.Option(metavar="PROFILE", help="A SLURM profile: a file or a name.")]
DashboardOption = Annotated[
    str | None, typer.Option(metavar="HOST:PORT", help="Where the dashboard listens. [default: 127.0.0.1:8787]")
]
DryRunOption = Annotated[bool, typer.Option("--dry-run", help="Print the SLURM scripts, and submit nothing.")]
SweepOption = Annotated[
    list[str] | None, typer.Option("--sweep", metavar="KEY=A,B,C", help="Run the study at each value; repeatable.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def study_and_profile(study: str, assignments: list[str] | None, cluster: str | None) -> "tuple[Study, Profile | None]":
    """The study and the profile, or the faults of both."""
    from ..cases.readers.study_file import parse_assignments
    from .api import load_study

    faults, profile = Faults(), None
    with faults.collecting():
        loaded = load_study(study, parse_assignments(assignments or ()))
    if cluster is not None:
        from .cluster.profile import load_profile

        with faults.collecting():
            profile = load_profile(cluster)
    faults.raise_any()
    return loaded, profile


def sweep_of(study: "Study", words: list[str] | None) -> "Sweep | None":
    from ..cases.readers.study_file import parse_sweeps
    from .loading import load_sweep

    return load_sweep(study, parse_sweeps(words or ()))
