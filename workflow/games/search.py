"""Which coalitions to solve next, and from which start. A search hands out jobs, and the dispatcher runs them.

No choice here depends on the number of workers or on the order in which solves end, so neither do the results.
"""

from collections import defaultdict
from collections.abc import Generator, Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import comb
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from ...cases.arrays import Indices
from .shapley import screening_coalitions
from .table import INFERRED, PENDING, GameTable, Lattice, Solve

Found = TypeVar("Found")
MAX_START_BYTES = 1e9
QUICK_SHARE = 0.01
"""A player is quick to add if it took at most this share of the empty coalition's iterations when it was added alone.
A solve starts from the coalition without such a player where it can, since most of that solution will then stand."""


class Job(NamedTuple):
    part: int
    coalition: int
    source: int = -1
    """The number of the solve to start from, or -1 for a cold start."""
    keep_start: bool = True
    is_retry: bool = False
    """Whether the coalition has a value already, which another start might improve."""
    then: tuple[int, ...] = ()
    """The coalitions that will be asked for next, each from the last solve unless that proves it. A worker may solve
    them at once, and so no start has to travel."""

    @property
    def restarts(self) -> bool:
        """A retry without a source is from the solver's own other starts."""
        return self.is_retry and self.source < 0


class Search(Protocol):
    def ready_jobs(self) -> list[Job]:
        """The jobs that have become possible since the last call."""

    def accept(self, finished: list[tuple[Job, Solve]]) -> None: ...


Searches: TypeAlias = Generator[Search, None, Found]
"""An algorithm as a sequence of searches. It goes on once all jobs of the search that it has yielded are answered."""


class FixedJobs:
    """Jobs that do not depend on each other. If there is a table, each is recorded there as soon as it ends."""

    def __init__(self, jobs: Iterable[Job], table: GameTable | None) -> None:
        self._waiting, self._table = list(dict.fromkeys(jobs)), table
        self.solves: dict[Job, Solve] = {}

    def ready_jobs(self) -> list[Job]:
        jobs, self._waiting = self._waiting, []
        return jobs

    def accept(self, finished: list[tuple[Job, Solve]]) -> None:
        self.solves.update(finished)
        if self._table:
            for _, solve in finished:
                self._table.record(solve)


def solve_all(jobs: list[Job], table: GameTable | None = None) -> Searches[list[Solve]]:
    search = FixedJobs(jobs, table)
    yield search
    return [search.solves[job] for job in jobs]


def solve_ends(table: GameTable, *, is_grand_cold: bool) -> Searches[tuple[list[Solve], list[Solve]]]:
    """By part, the solves that answer the empty coalition, and those that answer the grand one."""
    parts, everyone = range(len(table.game.parts)), table.coalitions.coalition(table.row_count - 1)
    if is_grand_cold:
        solves = yield from solve_all([Job(part, coalition) for coalition in (0, everyone) for part in parts], table)
        return solves[: len(parts)], solves[len(parts) :]
    empty = yield from solve_all([Job(part, 0) for part in parts], table)
    jobs = []
    for solve in empty if everyone else ():
        if solve.has_failed or everyone & ~solve.allowed:
            jobs.append(Job(solve.part, everyone, -1 if solve.has_failed else solve.number))
        else:
            table.infer(solve, table.cell(solve.part, everyone))
    grand = {solve.part: solve for solve in (yield from solve_all(jobs, table))}
    return empty, [grand.get(part, empty[part]) for part in parts]


class LatticeWalk:
    """All coalitions of each part, from the empty one upwards.

    A coalition is ready once all those with one player fewer are settled. It is then either proved by a solve below
    it, or solved from the best solution below it. It waits for no other, so as many solves run at once as the lattice
    is wide. A part has a power of two of cells, so the low bits of a cell's number are its row in the lattice.
    """

    def __init__(self, table: GameTable, lattice: Lattice, empty: list[Solve], grand: list[Solve]) -> None:
        """The empty and the grand coalition are solved first, so the grand one also proves downwards."""
        self._table, self._lattice, self._can_harm = table, lattice, table.game.can_harm
        count, player_count = len(table.status), len(lattice.players)
        self._unsettled_parents = np.bitwise_count(np.arange(count) % len(lattice)).astype(np.int8)
        self._proof = np.full(count, -1, dtype=np.int64)
        self._proof_cell = np.zeros(count, dtype=np.int32)
        self._proof_objective = np.full(count, np.inf)
        self._source = np.full(count, -1, dtype=np.int64)
        self._source_value = np.full(count, -np.inf)
        self._jobs: list[Job] = []
        self._quick_iterations = {solve.part: QUICK_SHARE * solve.iterations for solve in empty}
        self._is_quick = np.zeros((len(table.game.parts), player_count), dtype=bool)
        # Starts are kept for the smallest coalitions, up to the size at which they would fill the budget.
        start_bytes = sum(max(one.start_bytes, other.start_bytes, 1) for one, other in zip(empty, grand, strict=True))
        coalitions_up_to = accumulate(comb(player_count, size) for size in range(1, player_count + 1))
        self._largest_kept = sum(total * start_bytes <= MAX_START_BYTES for total in coalitions_up_to)
        for solve in grand:
            self._note_proof(table.cell(solve.part, solve.coalition), solve, solve.required)
        self.accept([(Job(solve.part, 0), solve) for solve in empty])

    def ready_jobs(self) -> list[Job]:
        jobs, self._jobs = self._jobs, []
        return jobs

    def accept(self, finished: list[tuple[Job, Solve]]) -> None:
        cells, sign = [self._table.record(solve) for _, solve in finished], self._table.game.sign
        for cell, (job, solve) in zip(cells, finished, strict=True):
            self._note_proof(cell, solve, job.coalition)
            if job.coalition.bit_count() == 1 and solve.iterations < self._quick_iterations[job.part]:
                self._is_quick[job.part, self._lattice.members(np.array([cell]))[0]] = not solve.has_failed
            if job.keep_start and not solve.has_failed:
                self._source[cell], self._source_value[cell] = solve.number, sign * solve.objective
        settled = np.array(cells, dtype=np.int64)
        while len(settled):
            settled = self._advance(settled)

    def _note_proof(self, cell: int, solve: Solve, required: int) -> None:
        if solve.has_failed or required == solve.allowed:
            return
        cells = self._table.cells_between(solve.part, required, solve.allowed)
        known = self._proof_objective[cells]
        cells = cells[(solve.objective < known) | ((solve.objective == known) & (cell < self._proof_cell[cells]))]
        self._proof[cells], self._proof_cell[cells], self._proof_objective[cells] = solve.number, cell, solve.objective

    def _advance(self, settled: Indices) -> Indices:
        """Make jobs of the cells that these have made ready, and return those that need no solve."""
        table, lattice = self._table, self._lattice
        children = (settled[:, None] | lattice.bits)[~lattice.members(settled)]
        np.subtract.at(self._unsettled_parents, children, np.int8(1))
        ready = np.unique(children[self._unsettled_parents[children] == 0])
        ready = ready[table.status[ready] == PENDING]
        if not len(ready):
            return ready
        # Clearing a bit that is not set gives the cell itself, which has no source yet.
        parents = ready[:, None] & ~lattice.bits
        merit = self._source_value[parents]
        is_quick = self._is_quick[ready // len(lattice)] & (merit > -np.inf)
        merit = np.where(is_quick.any(axis=1, keepdims=True) & ~is_quick, -np.inf, merit)
        merit[:, self._can_harm] = np.minimum(merit[:, self._can_harm], -1e300)  # another topology is the last choice
        best = parents[np.arange(len(ready)), merit.argmax(axis=1)]
        self._source[ready], self._source_value[ready] = self._source[best], self._source_value[best]
        is_proved = self._proof[ready] >= 0
        proved, unproved = ready[is_proved], ready[~is_proved]
        table.status[proved] = INFERRED
        table.objective[proved], table.solve[proved] = self._proof_objective[proved], self._proof[proved]
        for cell, source in zip(unproved.tolist(), self._source[unproved].tolist(), strict=True):
            part, coalition = table.part_and_coalition(cell)
            self._jobs.append(Job(part, coalition, source, keep_start=coalition.bit_count() <= self._largest_kept))
        return proved


class ListSearch:
    """Settles the coalitions of a plan, a screening or a sample in rounds, each with the proofs of earlier ones."""

    def __init__(
        self, table: GameTable, empty: list[Solve], grand: list[Solve], *, plain: bool, keeps_starts: bool = True
    ) -> None:
        self.table, self._plain, self._keeps_starts = table, plain, keeps_starts
        self._empty, self._grand, self._proofs = empty, grand, [*empty, *grand]

    def settle(
        self, coalitions: Sequence[int], *, prove_later_rounds: bool = False, chains: Sequence[Sequence[int]] = ()
    ) -> Searches[None]:
        """`chains` are for a table of one part. They put the coalitions into the order in which they are solved."""
        table = self.table
        is_wanted = np.zeros(len(table.status), dtype=bool)
        table.by_part(is_wanted)[:, [table.coalitions.row(coalition) for coalition in coalitions]] = True
        is_wanted &= table.status == PENDING
        proofs = [solve for solve in self._proofs if not (self._plain or solve.has_failed)] if is_wanted.any() else []
        for solve in sorted(proofs, key=lambda each: (each.objective, each.coalition)):
            cells = table.cells_between(solve.part, solve.required, solve.allowed)
            table.infer(solve, cells[is_wanted[cells]])
            is_wanted[cells] = False
        if chains and not self._plain:
            yield Chains(table, chains, self._empty[0])
            return
        start_bytes = sum(solve.start_bytes for solve in self._empty)
        keep_start = prove_later_rounds and self._keeps_starts and len(coalitions) * start_bytes <= MAX_START_BYTES
        jobs = [self._job(*table.part_and_coalition(cell), keep_start) for cell in np.flatnonzero(is_wanted).tolist()]
        solves = yield from solve_all(jobs, table)
        if prove_later_rounds:
            self._proofs += solves

    def _job(self, part: int, coalition: int, keep_start: bool) -> Job:
        nearer = (self._empty if 2 * coalition.bit_count() <= len(self.table.game.players) else self._grand)[part]
        return Job(part, coalition, -1 if self._plain or nearer.has_failed else nearer.number, keep_start)


class Chains:
    """Coalitions of one part, in runs that begin at the empty one. Each is proved by the last solve of its run, or is
    solved from that. One that several runs hold belongs to the first, so it does not matter which gets there first."""

    def __init__(self, table: GameTable, chains: Sequence[Sequence[int]], empty: Solve) -> None:
        self._table, self._jobs = table, list[Job]()
        is_free = (table.status == PENDING).tolist()
        for chain in chains:
            own = tuple(each for each in chain if is_free[table.cell(0, each)])
            for each in own:
                is_free[table.cell(0, each)] = False
            self._follow(empty, own)

    def ready_jobs(self) -> list[Job]:
        jobs, self._jobs = self._jobs, []
        return jobs

    def accept(self, finished: list[tuple[Job, Solve]]) -> None:
        for job, solve in finished:
            self._table.record(solve)
            self._follow(solve, job.then)

    def _follow(self, last: Solve, chain: tuple[int, ...]) -> None:
        for at, coalition in enumerate(chain):
            if not last.proves(coalition):
                source, keep_start = -1 if last.has_failed else last.number, not self._table.game.is_convex
                self._jobs.append(Job(0, coalition, source, keep_start, then=chain[at + 1 :]))
                return
            self._table.infer(last, self._table.cell(0, coalition))


def begin_list(
    table: GameTable, *, plain: bool, is_grand_cold: bool, keeps_starts: bool = True
) -> Searches[ListSearch]:
    """Settles those of the table's coalitions that belong to the screening."""
    ends = yield from solve_ends(table, is_grand_cold=is_grand_cold)
    search = ListSearch(table, *ends, plain=plain, keeps_starts=keeps_starts)
    screened = [each for each in screening_coalitions(len(table.game.players)) if each in table.coalitions]
    yield from search.settle(screened, prove_later_rounds=True)
    return search


def walk(table: GameTable, lattice: Lattice, *, plain: bool, is_grand_cold: bool) -> Searches[None]:
    """Settles all coalitions."""
    ends = yield from solve_ends(table, is_grand_cold=is_grand_cold)
    if plain:
        cells = np.flatnonzero(table.status == PENDING).tolist()
        yield from solve_all([Job(*table.part_and_coalition(cell), keep_start=False) for cell in cells], table)
    else:
        yield LatticeWalk(table, lattice, *ends)


@dataclass
class _OpenPart:
    searches: Searches[None]
    search: Search
    unanswered: int = 0


class SideBySide:
    """The searches of many parts as one. Each takes itself for part 0 of a table of its own.

    Only `width` parts are open at a time, so that the workers still have their models.
    """

    def __init__(self, by_part: Iterable[tuple[int, Searches[None]]], width: int) -> None:
        self._unopened, self._width = iter(by_part), width
        self._open: dict[int, _OpenPart] = {}
        self._jobs: list[Job] = []

    def ready_jobs(self) -> list[Job]:
        while len(self._open) < self._width and (following := next(self._unopened, None)):
            part, searches = following
            self._open[part] = _OpenPart(searches, next(searches))
            self._advance(part)
        jobs, self._jobs = self._jobs, []
        return jobs

    def accept(self, finished: list[tuple[Job, Solve]]) -> None:
        by_part = defaultdict(list)
        for job, solve in finished:
            by_part[job.part].append((job._replace(part=0), solve._replace(part=0)))
        for part, own in by_part.items():
            self._open[part].search.accept(own)
            self._open[part].unanswered -= len(own)
            self._advance(part)

    def _advance(self, part: int) -> None:
        opened = self._open[part]
        while True:
            jobs = opened.search.ready_jobs()
            self._jobs += [job._replace(part=part) for job in jobs]
            opened.unanswered += len(jobs)
            if opened.unanswered:
                return
            if (search := next(opened.searches, None)) is None:
                del self._open[part]
                return
            opened.search = search
