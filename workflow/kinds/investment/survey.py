"""The empty coalition is solved before the game. It shows which outages cannot be secured, and which states cost."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ....cases.errors import count_of
from ....cases.network.outages import exclusion_line
from ....cases.studies.investment.study import (
    MAX_STATES_AS_PARTS,
    Concession,
    InvestmentStudy,
    Split,
)
from ....solvers.operation.screening import Screening
from ....solvers.outcome import Outcome, SolveError, resolution
from ....solvers.studies.investment import InvestmentSolver
from ....solvers.tasks import WorkerCache
from ...errors import Unsolvable

if TYPE_CHECKING:
    from ...runs.run import Run


class Survey(NamedTuple):
    split: Split
    empty: dict[int, Outcome]
    """By part."""


def survey(study: InvestmentStudy, run: "Run", tie_break: str) -> Survey:
    max_parts, cache = 1 if run.plain else run.max_parts(len(study.players)), WorkerCache(study)
    split, unmet = Split(min(study.max_scenario_groups, max_parts), tie_break=tie_break), dict[int, str]()
    solver = InvestmentSolver(cache, split, plain=run.plain)
    screenings = [solver.screening(0, None, part) for part in solver.parts]
    while True:
        names = [f"Without options, {part.name}" if len(screenings) > 1 else "Without options" for part in solver.parts]
        surveys = {name: each.survey() for name, each in zip(names, screenings, strict=True)}
        ends = run.run_steps(surveys, f"survey{tie_break}", coming=len(study.players))
        if conceded := _new_concessions(run, solver.study, screenings, f"concessions{tie_break}"):
            split = split._replace(concessions=[*split.concessions, *conceded])
            solver = InvestmentSolver(cache, split, plain=run.plain)
            is_intact = any(study.states[each.state].outage is None for each in conceded)
            for at, part in enumerate(solver.parts):
                if is_intact or run.plain or not study.screens_outages or isinstance(ends[at], SolveError):
                    screenings[at] = solver.screening(0, None, part)
                else:
                    screenings[at].keep_only(part.states, solver.study)
            continue
        found = {
            study.outage_of(state): reason
            for each in screenings[::-1]
            for state, reason in each.unsecurable.items()
            if study.states[state].outage
        }
        unmet, errors = unmet | found, [end for end in ends if isinstance(end, SolveError)]
        split = split._replace(skipped_outages=sorted(unmet), unmet_limits=[unmet[at] for at in sorted(unmet)])
        refuse_unsecurable(study, split)
        if errors and study.settings.security.unsecurable == "skip":
            raise Unsolvable(
                f"it cannot be told which outages to skip, since a solve without options failed: {errors[0]}"
            )
        if errors:
            return Survey(split, {})  # the game tries again, and reports each failure with its coalition
        if not found:
            break
        solver = InvestmentSolver(cache, split, plain=run.plain)
        for screening, part in zip(screenings, solver.parts, strict=True):
            screening.keep_only(part.states, solver.study)
    if (
        study.screens_outages
        and study.states_are_independent
        and len(study.states) <= MAX_STATES_AS_PARTS
        and not tie_break
    ):
        split = split._replace(apart=_costly_states(screenings, max_parts - len(screenings)))
    solver, empty = InvestmentSolver(cache, split, plain=run.plain), {}
    holder = {state: each for each in screenings for state in each.findings.states.tolist()}
    for at, part in enumerate(solver.parts):
        screening = holder[part.states[0]]
        share = len(part.states) / len(screening.findings.states)
        findings = screening.findings.of_states(part.states)
        empty[at] = solver.outcome(0, findings, part, share * screening.seconds, round(share * screening.iterations))
    return Survey(split, empty)


def _new_concessions(run: "Run", study: InvestmentStudy, screenings: list[Screening], journal: str) -> list[Concession]:
    """For the unsecurable states that have none yet. The intact states come first, as the others inherit theirs."""
    lacking = [[state for state in each.unsecurable if state not in study.concessions] for each in screenings]
    intact = [[state for state in states if study.states[state].outage is None] for states in lacking]
    searches = {
        f"Least outputs and islands, part {at + 1}": screenings[at].concessions(states)
        for at, states in enumerate(intact if any(intact) else lacking)
        if states
    }
    ends = run.run_steps(searches, journal, coming=len(study.players)) if searches else []
    return [each for end in ends if not isinstance(end, SolveError) for each in end]


def refuse_unsecurable(study: InvestmentStudy, split: Split) -> None:
    security, outages = study.settings.security, [study.outages[at] for at in split.skipped_outages]
    if outages and security.unsecurable == "stop":
        lines = [f"  {outage.name}: {limit}" for outage, limit in zip(outages, split.unmet_limits, strict=True)]
        heading = f"{count_of(len(outages), 'outage')} cannot be secured without options, whatever load is shed:"
        advice = 'To play the game without, set unsecurable = "skip" under [security], or paste this line there:'
        raise Unsolvable("\n".join([heading, *lines, advice, exclusion_line(study.grid, outages, security)]))


def _costly_states(screenings: list[Screening], room: int) -> list[list[int]]:
    """Each state that costs something becomes a part. Where there is too little room, neighbours share one."""
    masters, outages = [], []
    for found in (screening.findings for screening in screenings):
        if abs(found.master.cost[0]) > resolution(0.0):
            masters.append(list(found.joined))
        outages.append(found.states[np.abs(found.records.cost) > resolution(0.0)].tolist())
    if (room := room - len(masters) - len(screenings)) <= 0:
        return []
    size = max(-(-sum(map(len, outages)) // room), 1)
    return masters + [states[first : first + size] for states in outages for first in range(0, len(states), size)]
