"""The `gridworth` command. Everything heavy is imported inside the command that needs it."""

import gc
import json
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from ..cases.errors import InputError
from .errors import DamagedStore, RunError, Unsolvable
from .execution.threads import ONE_THREAD

UNFINISHED, BAD_INPUT = 1, 2

app = typer.Typer(
    help="What each grid investment is worth, and what each congested line costs.",
    epilog="Exit codes: 0 done, 1 unfinished or failed solves, 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

StudyArgument = Annotated[str, typer.Argument(metavar="STUDY", help="A study file, or a bundled example's name.")]
FolderArgument = Annotated[Path, typer.Argument(metavar="DIR", help="A run's result folder.")]
OutOption = Annotated[Path | None, typer.Option(metavar="DIR", help="The result folder. [default: results/NAME]")]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key of the study; repeatable.")
]
PlainOption = Annotated[bool, typer.Option("--plain", help="Solve every coalition cold, with all outages.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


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
    study: StudyArgument,
    out: OutOption = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="Local workers; 0 solves in process. [default: one a core]")
    ] = None,
    assignments: SetOption = None,
    plain: PlainOption = False,
) -> None:
    """Solve a study, or resume it, and write its report."""
    from ..cases.toml_file import parse_assignments
    from .api import default_folder, load_study

    loaded = load_study(study, parse_assignments(assignments or ()))

    from .execution.choice import Placement
    from .progress import BarProgress, LineProgress
    from .report.terminal import results_text
    from .runner import run_study

    folder = out or default_folder(loaded)
    progress = BarProgress() if sys.stderr.isatty() else LineProgress()
    try:
        results = run_study(loaded, folder, Placement(workers=workers), progress, plain=plain)
    except Unsolvable:
        raise
    except DamagedStore as damage:
        raise RunError(f"{damage}. Restore it, or use another --out.") from None
    except RunError as error:
        raise RunError(f"{error}\nWhat was done is saved in {folder}; the same command carries on.") from None
    print(f"\n{results_text(results)}\n\nReport: {folder / 'report.html'}")
    raise typer.Exit(0 if results.is_complete else UNFINISHED)


@app.command()
def show(folder: FolderArgument, as_json: JsonOption = False) -> None:
    """Print a study's results, or its progress while it runs."""
    from .report import summary, terminal
    from .store.results import read_results, rereading

    def text() -> str:
        results = read_results(folder)
        return json.dumps(summary.as_json(results)) if as_json else terminal.results_text(results)

    print(rereading(folder, text))


@app.command()
def report(folder: FolderArgument) -> None:
    """Write DIR/report.html, the CSV tables and the plots."""
    from .report.files import write_report
    from .store.results import read_results, rereading

    print(f"Report: {rereading(folder, lambda: write_report(read_results(folder)))}")


@app.command()
def check(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A study, a bundled example or a network.")],
    assignments: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Validate a study or a network without solving, and summarise it."""
    from ..cases.toml_file import parse_assignments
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
        print(f"Copied. Edit it, and then: gridworth run {copy_example(name, to)}")
        return
    titles = example_titles()
    for example, title in titles.items():
        print(f"{example:<{max(map(len, titles))}}  {title}")


def main() -> None:
    os.environ.update(ONE_THREAD)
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
