"""The redispatch game: players are congested branches, and a coalition's value is what its limits cost."""

from functools import partial
from typing import TYPE_CHECKING, Any

from ....cases.errors import InputError
from ....cases.studies.redispatch import RedispatchStudy, load_redispatch
from ....solvers.conditions import FlowModel
from ....solvers.outcome import CoalitionSolver, mask_of
from ....solvers.tasks import Task, WorkerCache
from . import figures as drawings
from . import tables as report
from .game import game_of, group_of

if TYPE_CHECKING:
    from ...runs.run import Run
    from ...store.results import Results

load = load_redispatch
findings, tables, figures = report.findings, report.tables, drawings.figures


def describe(study: RedispatchStudy) -> dict[str, Any]:
    listed = study.listed_players
    return {
        "model": study.settings.model,
        "players_from": study.settings.congestion.players if listed is None else "the study's list",
        "players": None if listed is None else [study.player_name(branch) for branch in listed],
        "method": study.settings.game.method,
        "most_solves": None if listed is None or study.year else study.settings.game.max_coalitions(len(listed)),
        "outside_limit": study.settings.congestion.outside_limit,
        "operators": len(set(study.bus_operators)),
        "outages": len(study.outages) if "security" in study.settings.model_fields_set else None,
        "steps": study.year.profiles.steps if study.year else None,
    }


def solve(study: RedispatchStudy, run: "Run") -> None:
    from ...runs.brackets import bracket

    if study.year:
        from .year import play_year

        play_year(study, run)
        return
    found = run.remember([Task(f"find_{model}_congestion", _congestion, (model,)) for model in study.models])
    for model, congestion in zip(study.models, found, strict=True):
        if fault := study.settings.game.fault_with(len(congestion["branches"])):
            rows = study.network.branches.row[congestion["branches"]].tolist()
            raise InputError(f"{study.name}: game: {fault}. The {model.upper()} model overloads the rows {rows}")
    for model, congestion in zip(study.models, found, strict=True):
        recipe = partial(_solver, model=model, congestion=congestion, plain=run.plain)
        ratings = study.network.branches.rating_mva[congestion["branches"]]
        loadings = [
            f"{own:,.0f} of {most:,.0f} MVA" for own, most in zip(congestion["loading_mva"], ratings, strict=True)
        ]
        run.play(game_of(study, model, congestion, loadings), recipe, group=group_of(study, model))
        main = run.results_of(group_of(study, model))
        if model == study.models[0]:
            bracket(run, main, tuple(map(study.player_name, congestion["branches"])), recipe, _lower_bound)


def inspect(study: RedispatchStudy, results: "Results", names: list[str], state: str, step: int | None) -> Any:
    """In a year, a player that is not congested in the step has no effect there."""
    from ....solvers.studies.redispatch.congestion import find_congestion
    from ....solvers.studies.redispatch.inspection import inspect as inspect_step

    main, steps = results.games[""], study.year.profiles.steps if study.year else 1
    model = main.game.facts["model"].lower()
    if (step or 1) > steps:
        raise InputError(f"--step {step}: the study's last step is {steps:,}")
    if study.year:
        step = step or 1 + int(main.array("step_shapley").sum(axis=1).argmax())
        congestion, starts = find_congestion(study, model, step - 1), (None, None)
    else:
        congestion = results.record(f"find_{model}_congestion") or find_congestion(study, model)
        starts = (main.start_of(0, 0), main.start_of(0, main.row_of(names) or 0))  # type: ignore[assignment]
    coalition = mask_of(at for at, branch in enumerate(congestion["branches"]) if study.player_name(branch) in names)
    return inspect_step(study, model, congestion, (step or 1) - 1, coalition, starts, state)


def values_are(_study: dict[str, Any]) -> str:
    return "Each is a branch's share of the cost of redispatch. What it would cost to reinforce it is not counted."


def _lower_bound(solver: Any, coalition: int, *_: Any) -> float:
    return solver.lower_bound(coalition)


def _congestion(cache: WorkerCache, model: FlowModel) -> dict[str, Any]:
    from ....solvers.studies.redispatch.congestion import find_congestion

    return find_congestion(cache.study, model)


def _solver(cache: WorkerCache, *, model: FlowModel, congestion: dict[str, Any], plain: bool) -> CoalitionSolver:
    from ....solvers.studies.redispatch.solver import RedispatchSolver

    return RedispatchSolver(cache.study, model, congestion, plain=plain)
