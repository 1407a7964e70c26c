"""An appraisal's AC check: which states are checked, how they are stored, and what the report says of them.

It reads the study a second time, as AC needs it, so the game's fingerprint stays as it is.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ....cases.arrays import digest
from ....cases.errors import count_of, some_of
from ....cases.studies.appraisal import AppraisalStudy
from ....cases.studies.investment.scenarios import Hour
from ....solvers.checks.ac_state import AcFindings
from ....solvers.tasks import Task, WorkerCache
from ....solvers.views import INTACT
from ...formatting import amount
from ...report.figures.canvas import BLUE, GREY, VERMILION, Drawing, drawing, short
from ...report.summary import Alert
from ...report.tables import Cell, Table

if TYPE_CHECKING:
    from ...runs.run import Run
    from ...store.results import Results

AC_CHECK = "ac_check"
NO_PROJECT, ALL_PROJECTS = "no project", "all projects"
OUTAGES_PER_TASK = 50
NOTICEABLE_SHARE = 0.01
"""A project changes a problem if it moves the worst figure by more than this."""


class Measure(NamedTuple):
    label: str
    units: str
    meaning: str


MEASURES = {
    "lacking_mvar": Measure("lacking", "MVAr", "reactive power to inject, to keep the voltages within limits"),
    "surplus_mvar": Measure("surplus", "MVAr", "reactive power to absorb, to keep the voltages within limits"),
    "under_voltage_pu": Measure("under-voltage", "p.u.", "how far the worst bus lies below its limit without that"),
    "over_voltage_pu": Measure("over-voltage", "p.u.", "how far the worst bus lies above its limit without that"),
    "overload_mva": Measure("overload", "MVA", "the overloads that AC adds, summed over the branches"),
    "dark_mw": Measure("dark", "MW", "load that DC serves in islands whose voltage nothing holds"),
}
PLACES = {
    "reactive_bus": "most MVAr at bus",
    "voltage_bus": "worst voltage at bus",
    "branch": "most overloaded",
    "failure": "failure",
}


class Problem(NamedTuple):
    """A state that breaks a limit, or that could not be solved."""

    case: int
    hour: str
    state: str
    found: AcFindings


class Case(NamedTuple):
    """No project, one alone, or all."""

    name: str
    states: int
    with_voltage_problems: int
    with_overloads: int
    unsolved: int
    worst: dict[str, float]
    """By measure. It is NaN if any state's is."""

    @property
    def reactive_mvar(self) -> float:
        return self.worst["lacking_mvar"] + self.worst["surplus_mvar"]


class Checked(NamedTuple):
    hours: list[dict[str, Any]]
    cases: list[Case]
    problems: list[Problem]
    """Those of each case from the worst."""
    violation_pu: float
    notes: list[str]


def describe(study: AppraisalStudy) -> dict[str, Any]:
    if not (check := study.ac_check):
        return {}
    own, limit = len(_own_outages(study)), check.settings.outages
    outages = len(study.outages) if limit is None else min(limit + own, len(study.outages))
    return {"most_ac_states": len(_cases(study)) * check.hour_count * (1 + outages)}


def solve(study: AppraisalStudy, run: "Run") -> None:
    if not (check := study.ac_check):
        return
    from ....solvers.operation.states import stressful_hours

    hours, cases = list(check.study.scenarios), _cases(study)
    if check.hour_count < len(hours):
        hours = stressful_hours(check.study, check.hour_count)
    chosen, tasks, cells = _outages(study, run, hours), [], []
    for case, (_, coalition) in enumerate(cases):
        for at, (hour, outages) in enumerate(zip(hours, chosen, strict=True)):
            for first in range(0, max(len(outages), 1), OUTAGES_PER_TASK):
                some = outages[first : first + OUTAGES_PER_TASK]
                key = digest((check.digest, coalition, hour.future, hour.step, some))[-16:]
                tasks.append(Task(f"ac_check-{key}", _check, (coalition, hour, some)))
                cells.append((case, at))
    states = {name: at for at, name in enumerate([INTACT, *(each.name for each in study.outages)])}
    found = {
        (*cell, states[name]): AcFindings(*own)
        for cell, by_name in zip(cells, run.remember(tasks, "Checking in AC"), strict=True)
        for name, own in by_name.items()
    }
    labels = [name for name, _ in cases], [hour.name for hour in hours], list(states)
    _write_arrays(run.root, labels, found)
    listed = [{"name": each.name, "step": each.step + 1, "reason": each.reason} for each in hours]
    violation_pu = float(np.fmax.reduce([each.violation_pu for each in found.values()]))
    run.keep(AC_CHECK, Checked(listed, *_summarised(labels, found), violation_pu, check.notes))


def _cases(study: AppraisalStudy) -> list[tuple[str, int]]:
    alone = [(name, 1 << at) for at, name in enumerate(study.players)]
    return [(NO_PROJECT, 0), *alone, *([(ALL_PROJECTS, (1 << len(alone)) - 1)] if len(alone) > 1 else [])]


def _own_outages(study: AppraisalStudy) -> list[int]:
    """Those in which a project fails."""
    branches, lines = len(study.network.branches), len(study.network.dc_lines)
    return [
        at
        for at, outage in enumerate(study.outages)
        if max(outage.branches, default=-1) >= branches or max(outage.dc_lines, default=-1) >= lines
    ]


def _outages(study: AppraisalStudy, run: "Run", hours: Sequence[Hour]) -> list[list[int]]:
    """By hour, those to check."""
    assert study.ac_check
    if (limit := study.ac_check.settings.outages) is None:
        return [list(range(len(study.outages)))] * len(hours)
    tasks = [Task(f"ac_outages-{each.future}-{each.step}", _interrupted_mw, (each,)) for each in hours]
    own = _own_outages(study)
    others = np.setdiff1d(np.arange(len(study.outages)), own)
    return [
        sorted([*own, *others[np.argsort(-np.round(mw, 3)[others], kind="stable")[:limit]].tolist()])
        for mw in run.remember(tasks, "Choosing the outages to check in AC")
    ]


def _interrupted_mw(cache: WorkerCache, hour: Hour) -> list[float]:
    from ....solvers.studies.ac_check import interrupted_mw

    return interrupted_mw(cache, hour)


def _check(cache: WorkerCache, *arguments: Any) -> dict[str, AcFindings]:
    from ....solvers.studies.ac_check import check_states

    return check_states(cache, *arguments)


def _write_arrays(root: Any, labels: Sequence[list[str]], found: dict[Any, AcFindings]) -> None:
    from ...store.arrays import batch, write_array

    dimensions, shape, cells = ("ac_case", "ac_hour", "ac_state"), [*map(len, labels)], tuple(np.transpose([*found]))
    with batch(root):
        for name, own in zip(dimensions, labels, strict=True):
            write_array(root, name, (name,), np.array(own, dtype=str))
        violation = Measure("violation", "p.u.", "largest violation in the independent check")
        for name, (_, units, meaning) in (MEASURES | {"violation_pu": violation}).items():
            values = np.full(shape, np.nan)
            values[cells] = [getattr(each, name) for each in found.values()]
            write_array(root, f"ac_{name}", dimensions, values, units, meaning)
        status = np.full(shape, "not checked", dtype=object)
        status[cells] = [each.status for each in found.values()]
        meaning = "within limits | breaks limits | no power flow | failed | not checked"
        write_array(root, "ac_status", dimensions, status.astype(str), "1", meaning)


def _summarised(labels: Sequence[list[str]], found: dict[Any, AcFindings]) -> tuple[list[Case], list[Problem]]:
    (names, hours, states), cases = labels, list[Case]()
    by_case: list[list[AcFindings]] = [[] for _ in names]
    for (case, _, _), each in found.items():
        by_case[case].append(each)
    for name, own in zip(names, by_case, strict=True):
        flags = [(each.has_voltage_problem, each.overload_mva > 0, bool(each.failure)) for each in own]
        voltage, overload, unsolved = np.sum(flags, axis=0).tolist()
        worst = {measure: float(np.max([getattr(each, measure) for each in own])) for measure in MEASURES}
        cases.append(Case(name, len(own), voltage, overload, unsolved, worst))

    def rank(problem: Problem) -> tuple[float, ...]:
        own = problem.found
        sizes = np.nan_to_num([own.lacking_mvar + own.surplus_mvar, own.dark_mw, own.overload_mva], nan=1e300)
        return problem.case, *-sizes.round(2)

    problems = [
        Problem(case, hours[hour], states[state], each)
        for (case, hour, state), each in found.items()
        if each.failure or each.has_voltage_problem or each.overload_mva > 0
    ]
    return cases, sorted(problems, key=rank)


def stored(results: "Results") -> Checked | None:
    if not (record := results.is_complete and results.attributes["study"].get(AC_CHECK) and results.record(AC_CHECK)):
        return None
    checked = Checked(*record)
    problems = [Problem(case, hour, state, AcFindings(*found)) for case, hour, state, found in checked.problems]
    return checked._replace(cases=[Case(*each) for each in checked.cases], problems=problems)


def as_json(results: "Results") -> dict[str, Any]:
    if not (checked := stored(results)):
        return {}
    cases = [
        {key: value for key, value in each._asdict().items() if key != "worst"} | each.worst for each in checked.cases
    ]
    whole = {"hours": checked.hours, "cases": cases, "violation_pu": checked.violation_pu, "notes": checked.notes}
    return {AC_CHECK: whole}


def findings(results: "Results") -> list[str]:
    if not (checked := stored(results)):
        return []
    bare, *others = checked.cases
    start = f"The dispatch of {count_of(len(checked.hours), 'hour')} was checked in AC."
    if not checked.problems:
        return [f"{start} No voltage leaves its limits and no branch is overloaded beyond what DC shows, in any case."]
    counts = f"voltage problems in {bare.with_voltage_problems:,} of {count_of(bare.states, 'state')}"
    sentences = [f"{start} Without projects, DC hides {counts}, and overloads in {bare.with_overloads:,}."]
    for problem in (each for each in checked.problems[:1] if each.case == 0 and each.found.reactive_bus):
        own = problem.found
        needs = "lacks" if own.lacking_mvar >= own.surplus_mvar else "has a surplus of"
        sentences[0] += (
            f" At worst, the grid {needs} {amount(max(own.lacking_mvar, own.surplus_mvar), 'MVAr')}, most of all at "
            f"bus {own.reactive_bus}, in {_state_name(problem)}."
        )
    sentences += _changes(bare, [each for each in others if each.name != ALL_PROJECTS])
    if unsolved := [each for each in checked.problems if each.found.failure]:
        first = unsolved[0]
        sentences.append(
            Alert(
                f"The AC check found no solution in {count_of(len(unsolved), 'state')}, such as {_state_name(first)} "
                f"with {checked.cases[first.case].name}. The voltage may collapse there, and no figure that needs such "
                "a solution is given."
            )
        )
    return sentences


def _state_name(problem: Problem) -> str:
    return f"{problem.state if problem.state == INTACT else f'the outage of {problem.state}'} in {problem.hour}"


def _changes(bare: Case, alone: Sequence[Case]) -> Iterator[str]:
    for what, before, after in (
        ("need for reactive power", bare.reactive_mvar, [each.reactive_mvar for each in alone]),
        ("overload that AC adds", bare.worst["overload_mva"], [each.worst["overload_mva"] for each in alone]),
    ):
        moves = []
        for verb, sign in (("falls", -1), ("rises", 1)):
            pairs = zip(alone, after, strict=True)
            if names := [each.name for each, own in pairs if sign * (own - before) > NOTICEABLE_SHARE * before]:
                moves.append(f"{verb} with {some_of(names)}")
        if moves:
            yield f"With each project alone, the largest {what} {', and '.join(moves)}."


def tables(results: "Results") -> list[Table]:
    if not (checked := stored(results)):
        return []
    measures = [f"{each.label} ({each.units})" for each in MEASURES.values()]
    counts = ("states", "with voltage problems", "with overloads", "unsolved")
    by_case: list[list[Cell]] = [[*each[:5], *each.worst.values()] for each in checked.cases]
    steps = some_of(each["name"] + (f" ({each['reason']})" if each["reason"] else "") for each in checked.hours)
    legend = (
        f"Each figure is that of the worst state, among the intact grid and its outages in {steps}. The active power "
        "is that of the DC dispatch. Lacking and surplus are the reactive power that would keep all voltages within "
        "their limits, and the next two say how far they stray without it. The overload is what AC adds, over all "
        "branches. Dark is load that DC serves where nothing holds the voltage. A dash stands for a failed solve."
    )
    by_state: list[list[Cell]] = [
        [checked.cases[case].name, hour, state, found.status, *(getattr(found, name) for name in (*MEASURES, *PLACES))]
        for case, hour, state, found in checked.problems
    ]
    header = ("with", "hour", "outage", "status", *measures, *PLACES.values())
    return [
        Table(
            AC_CHECK,
            "What DC hides: the AC check",
            ("with", *counts, *measures),
            by_case,
            legend=" ".join([legend, *checked.notes]),
            terminal_rows=30,
        ),
        Table("ac_problems", "The states that break a limit in AC", header, by_state, terminal_rows=5),
    ]


def figures(results: "Results") -> list[Drawing]:
    if not ((checked := stored(results)) and checked.problems):
        return []
    cases = checked.cases
    panels = [name for name in MEASURES if any(case.worst[name] > 0 for case in cases)] or ["lacking_mvar"]

    def draw(figure: Any) -> None:
        for axes, name in zip(figure.subplots(1, len(panels), sharey=True, squeeze=False)[0], panels, strict=True):
            values = np.array([case.worst[name] for case in cases])
            is_worse = values > values[0] * (1 + NOTICEABLE_SHARE)
            axes.barh(range(len(cases)), np.nan_to_num(values), color=[GREY, *np.where(is_worse, VERMILION, BLUE)[1:]])
            for at in np.flatnonzero(np.isnan(values)):
                axes.annotate("unsolved", (0, at), (3, 0), textcoords="offset points", va="center", size=8)
            axes.set_xlabel(f"{MEASURES[name].label}\n({MEASURES[name].units})")
            axes.set_xlim(0, 1.05 * np.nan_to_num(values).max() or 1.0)
            axes.locator_params(axis="x", nbins=3)
            axes.grid(axis="x")
        axes.set_yticks(range(len(cases)), [short(case.name) for case in cases])
        axes.set_ylim(len(cases) - 0.5, -0.5)

    caption = "Each bar is the worst state with that project alone. It is red where that is worse than with no project."
    return [drawing(AC_CHECK, "What DC hides, without and with each project", caption, 1.6 + 0.26 * len(cases), draw)]
