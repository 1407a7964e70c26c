"""Games given by a formula, played through the real dispatcher, store and reduction."""

import os
import pickle
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from gridworth.solvers.outcome import Outcome
from gridworth.workflow import load_study, open_results
from gridworth.workflow.execution.signals import StopRequest
from gridworth.workflow.games.game import Game, Part, Quantity
from gridworth.workflow.runs.driver import Placement
from gridworth.workflow.runs.progress import LoggedProgress
from gridworth.workflow.runs.run import Run
from gridworth.workflow.store.folder import open_store_for
from gridworth.workflow.store.ownership import Claim
from gridworth.workflow.store.solve_log import StartFile


@dataclass(frozen=True)
class ToySolver:
    """Is its own recipe. The cost of a coalition is minus its worth."""

    worth: Callable
    null_players: int = 0
    traps: dict = field(default_factory=dict)
    """By coalition, the only coalitions from whose solution it escapes a local optimum that is 5 worse. -1 stands
    for its own other starts."""
    failing: tuple = ()
    crashing: tuple = ()
    seconds: float = 0.0

    def __call__(self, _study):
        return self

    def restart(self, coalition, start, part):
        return self.solve(coalition, b"-1", part)

    def solve(self, coalition, start, part):
        if self.seconds:
            time.sleep(self.seconds)
        if coalition in self.crashing:
            os._exit(9)
        if coalition in self.failing:
            raise MemoryError("out of memory")
        is_trapped = coalition in self.traps and (start is None or int(start) not in self.traps[coalition])
        return Outcome(
            coalition,
            objective=5.0 * is_trapped - self.worth(coalition),
            violation_pu=0.0,
            seconds=self.seconds,
            required=coalition & ~self.null_players,
            allowed=coalition | self.null_players,
            start=b"%d" % coalition,
        )


@dataclass(frozen=True)
class ToyParts:
    """A solver for each part."""

    solvers: tuple
    weights: tuple

    def __call__(self, _study):
        return self

    def solve(self, coalition, start, part):
        return self.solvers[part].solve(coalition, start, 0)


@dataclass(frozen=True)
class Replay:
    """Sleeps, and then gives an outcome from a file of those of a real run."""

    path: str
    seconds: float

    def __call__(self, _study):
        return self

    def solve(self, coalition, start, part):
        time.sleep(self.seconds)
        outcome, start_length = outcomes_in(self.path)[part, coalition]
        return replace(outcome, seconds=self.seconds, start=bytes(max(start_length, 1)))


@cache
def outcomes_in(path):
    return pickle.loads(Path(path).read_bytes())


class Mute:
    def say(self, *_, **__):
        pass

    announce = warn = wait_for = account = say


def toy_game(player_count):
    names = tuple(f"P{player}" for player in range(player_count))
    return Game("toy game", names, names, {"objective": Quantity("cost", "EUR")}, "objective", (), players_relax=True)


def fill(
    folder,
    player_count,
    solver,
    *,
    workers=0,
    client=None,
    plain=False,
    settings=None,
    harmful=(),
    is_convex=True,
    summed_parts=(),
    **play_options,
):
    study = load_study("five-bus", settings)  # it only lends its settings
    folder.mkdir(exist_ok=True)
    root = open_store_for(study, claim := Claim(folder), plain=plain)
    placement = Placement(client=client) if client else Placement(workers=workers)
    with ExitStack() as stack:
        pool = cache(lambda: stack.enter_context(placement.open(study, claim, Mute())))
        starts = stack.enter_context(closing(StartFile(claim)))
        run = Run(study, plain, claim, root, starts, pool, LoggedProgress(), StopRequest())
        parts = tuple(Part(f"part {at}", weight) for at, weight in enumerate(getattr(solver, "weights", [1.0])))
        game = replace(toy_game(player_count), parts=parts, harmful=harmful, is_convex=is_convex)
        run.play(game.summed_from(summed_parts) if summed_parts else game, solver, **play_options)


def play(folder, player_count, solver, **options):
    fill(folder, player_count, solver, **options)
    return open_results(folder).load()


def squared_size(coalition):
    return float(coalition.bit_count() ** 2)


def capped_sum(sizes, cap, coalition):
    return min(cap, sum(size for at, size in enumerate(sizes) if coalition >> at & 1))


def double_or_die(_cache, number):
    return 2 * number if number > 0 else os._exit(9)


def wait_for_file(_cache, path):
    """Returns the hours that it waited."""
    began = time.monotonic()
    while not path.exists():
        time.sleep(0.01)
    return (time.monotonic() - began) / 3600
