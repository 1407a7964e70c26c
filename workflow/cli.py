"""The `gridworth` command. Everything heavy is imported inside the command that needs it."""

import gc
import io
import json
import os
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..cases.errors import Faults, InputError
from .errors import DamagedStore, FolderLost, NeedsRequeue, RunError, Unsolvable
from .execution.machine import ONE_THREAD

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
UNFINISHED, BAD_INPUT = 1, 2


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
    from .api import load_sweep

    return load_sweep(study, parse_sweeps(words or ()))


app = typer.Typer(
    help="What each grid investment is worth, and what each congested line costs.",
    epilog="Exit codes: 0 done, 1 unfinished or failed solves, 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"gridworth {version('gridworth')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


@app.command()
def run(
    context: typer.Context,
    study: StudyArgument,
    out: OutOption = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="Local workers; 0 solves in process. [default: one a core]")
    ] = None,
    cluster: ClusterOption = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Join a running Dask cluster.")] = None,
    assignments: SetOption = None,
    sweeps: SweepOption = None,
    plain: PlainOption = False,
    dashboard: DashboardOption = None,
    dry_run: DryRunOption = False,
) -> None:
    """Solve a study, or resume it, and write its report."""
    if "SLURM_JOB_ID" in os.environ:
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # the warning of the wall time matters only while solving
    if cluster is None and scheduler is None and workers != 0:
        from .execution.local import workers_loading

        context.with_resource(workers_loading())
    from .api import default_folder
    from .runs.driver import Placement

    loaded, profile = study_and_profile(study, assignments, cluster)
    placement = Placement(workers=workers, profile=profile, scheduler=scheduler, dashboard=dashboard)
    sweep = sweep_of(loaded, sweeps)
    folder = out or default_folder(loaded, is_sweep=bool(sweep))
    if dry_run:
        from .cluster.submit import dry_run_text

        if profile is None:
            raise InputError(
                "--dry-run prints SLURM scripts, so it needs --cluster; `gridworth check` validates a study"
            )
        print(dry_run_text(profile, folder, None))
        return

    from .api import run_study
    from .kinds import kind_of
    from .report.terminal import results_text
    from .runs.progress import BarProgress, LineProgress

    progress = BarProgress() if sys.stderr.isatty() else LineProgress()
    try:
        results = run_study(loaded, folder, placement, progress, plain=plain, sweep=sweep)
    except NeedsRequeue as cause:
        from .cluster.profile import RunFiles
        from .cluster.submit import requeue_driver

        progress.say(f"{cause}. All is saved, and this job now requeues itself.")
        requeue_driver(RunFiles(folder), progress.say)
        raise typer.Exit(UNFINISHED) from None
    except (Unsolvable, FolderLost):
        raise
    except DamagedStore as damage:
        raise RunError(f"{damage}. Restore it, or use another --out.") from None
    except RunError as error:
        raise RunError(f"{error}\nWhat was done is saved in {folder}; the same command carries on.") from None
    print(f"\n{results_text(results, kind_of(results))}\n\nReport: {results.report}")
    raise typer.Exit(0 if results.is_complete else UNFINISHED)


@app.command()
def submit(
    study: StudyArgument,
    cluster: Annotated[str, typer.Option(metavar="PROFILE", help="A SLURM profile: a file or a name.")],
    out: OutOption = None,
    assignments: SetOption = None,
    sweeps: SweepOption = None,
    plain: PlainOption = False,
    dashboard: DashboardOption = None,
    dry_run: DryRunOption = False,
) -> None:
    """Run a study as a SLURM job, which requeues itself until it is done."""
    from .api import default_folder, find_study
    from .cluster.profile import find_profile
    from .cluster.submit import dry_run_text, submit_driver
    from .runs.driver import Placement, refuse_unfit

    loaded, profile = study_and_profile(study, assignments, cluster)
    assert profile is not None
    sweep = sweep_of(loaded, sweeps)
    folder = out or default_folder(loaded, is_sweep=bool(sweep))
    refuse_unfit(loaded, sweep, folder, Placement(profile=profile, dashboard=dashboard), plain=plain)
    arguments = [str(find_study(study).absolute()), f"--cluster={find_profile(cluster).absolute()}"]
    arguments += [f"--out={folder.absolute()}", *(f"--set={assignment}" for assignment in assignments or ())]
    arguments += [f"--sweep={word}" for word in sweeps or ()]
    if plain:
        arguments.append("--plain")
    if dashboard:
        arguments.append(f"--dashboard={dashboard}")
    if dry_run:
        print(dry_run_text(profile, folder, arguments))
    else:
        print(submit_driver(loaded, profile, folder, arguments, _say, plain=plain, swept=sweep.values if sweep else ()))


@app.command()
def probe(
    cluster: Annotated[str, typer.Option(metavar="PROFILE", help="A SLURM profile: a file or a name.")],
    study: Annotated[str | None, typer.Argument(metavar="[STUDY]", help="A study whose memory to check.")] = None,
    out: OutOption = None,
    assignments: SetOption = None,
    wait: Annotated[float, typer.Option(metavar="SECONDS", min=1, help="How long the job may queue.")] = 900,
) -> None:
    """Try a cluster with one short worker job, and say what would go wrong in a run."""
    from .api import default_folder
    from .cluster.probe import Verdict
    from .cluster.probe import probe as try_profile
    from .cluster.profile import load_profile
    from .store.ownership import refuse_foreign_folder

    loaded, profile = study_and_profile(study, assignments, cluster) if study else (None, load_profile(cluster))
    assert profile is not None
    folder = out or (default_folder(loaded) if loaded else Path("results"))
    if out or loaded:
        try:
            refuse_foreign_folder(folder)
        except InputError as error:  # the probe itself writes only into a new folder of its own
            _say(f"Warning: a run would be refused. {error}")
    findings = try_profile(profile, folder, loaded.memory_bytes(plain=False) if loaded else (0, 0), wait, _say)
    print("\n".join(f"{verdict:<8} {subject:<10} {text}" for verdict, subject, text in findings))
    raise typer.Exit(UNFINISHED if any(each.verdict is Verdict.FAULT for each in findings) else 0)


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@app.command()
def show(
    folder: FolderArgument,
    as_json: JsonOption = False,
    coalition: Annotated[
        str | None, typer.Option(metavar="A,B,C", help="Show the grid with these players, or with none or all.")
    ] = None,
    state: Annotated[str, typer.Option(metavar="TEXT", help="Only its states with this in their names.")] = "",
    step: Annotated[int | None, typer.Option(metavar="N", min=1, help="Its time step, in a study of a year.")] = None,
    matpower: Annotated[Path | None, typer.Option(metavar="FILE", help="Write its first state as a case.")] = None,
    study: Annotated[str | None, typer.Option(metavar="FILE", help="The study's file, if it has moved.")] = None,
    assignments: SetOption = None,
) -> None:
    """Print a study's results, its progress while it runs, or the grid of one coalition."""
    if coalition is not None:
        from ..cases.readers.study_file import parse_assignments
        from .coalition import inspect_coalition
        from .report.states import states_json, states_text, write_case

        shown = inspect_coalition(folder, coalition, state, step, study, parse_assignments(assignments or ()))
        if matpower:
            write_case(shown.views[0], matpower)
            _say(f"Wrote {shown.views[0].name} to {matpower}.")
        print(json.dumps(states_json(*shown)) if as_json else states_text(*shown))
        return
    if state or step or matpower or study or assignments:
        raise InputError("--state, --step, --matpower, --study and --set need --coalition, such as --coalition none")
    from .kinds import kind_of
    from .report.terminal import results_json, results_text
    from .store.results import read_results, rereading

    def text() -> str:
        results = read_results(folder)
        kind = kind_of(results)
        return json.dumps(results_json(results, kind)) if as_json else results_text(results, kind)

    print(rereading(folder, text))


@app.command()
def report(folder: FolderArgument) -> None:
    """Write DIR/report.html, the CSV tables and the plots."""
    from .kinds import kind_of
    from .report.files import write_latest_report
    from .store.results import rereading

    print(f"Report: {rereading(folder, lambda: write_latest_report(folder, kind_of, _say))}")


@app.command()
def check(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A study, a bundled example or a network.")],
    assignments: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Validate a study or a network without solving, and summarise it."""
    from ..cases.readers.study_file import parse_assignments
    from .check import check_file, summary_text

    summary = check_file(file, parse_assignments(assignments or ()))
    print(json.dumps(summary) if as_json else summary_text(file, summary))


@app.command()
def examples(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The example to copy.")] = None,
    to: Annotated[Path, typer.Option(metavar="DIR", help="Where to copy it.")] = Path(),
) -> None:
    """List the bundled studies, or copy one to edit."""
    from ..cases.examples import copy_example, example_titles

    if name is not None:
        from .cluster.profile import files_to_copy

        copy = copy_example(name, to, {"slurm": files_to_copy()})
        print(f"Copied. Edit it, and then: gridworth {'submit STUDY --cluster' if name == 'slurm' else 'run'} {copy}")
        return
    titles = example_titles() | {"slurm": "No study: a cluster profile, the sbatch scripts, and a SLURM to rehearse on"}
    for example, title in titles.items():
        print(f"{example:<{max(map(len, titles))}}  {title}")


def main() -> None:
    os.environ.update(ONE_THREAD)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a batch job's locale may lack a name's letters
    # Start-up is mostly imports, which make many objects and little garbage.
    gc.set_threshold(100_000, 20, 20)
    try:
        app()
    except InputError as error:
        count = len(error.faults)
        print(f"error: {error}" if count == 1 else f"error: {count} faults in the input\n{error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except DamagedStore as damage:
        print(f"error: {damage}. Running the study again into this folder mends it.", file=sys.stderr)
        sys.exit(UNFINISHED)
    except (RunError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(UNFINISHED)
    finally:
        gc.freeze()  # spares the interpreter a last search through all those objects
