"""The exact game: a value for every coalition."""

from ..store.coalition_arrays import PENDING
from .coalitions import Lattice
from .match import Match
from .search import Job, RowJobs
from .walk import LatticeWalk


def fill_lattice(match: Match, lattice: Lattice, sign: int, *, plain: bool) -> None:
    first, last = Job(0), Job(lattice.coalition(len(lattice) - 1))
    ends = RowJobs(lattice, {0: first, len(lattice) - 1: last})
    match.run(ends)
    if plain:
        rows = (lattice.status == PENDING).nonzero()[0].tolist()
        match.run(RowJobs(lattice, {row: Job(lattice.coalition(row), keep_start=False) for row in rows}))
    else:
        match.run(LatticeWalk(lattice, sign, ends.solves[first], ends.solves[last]))
