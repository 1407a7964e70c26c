"""Solves each plan of a study, stores it, and reuses it if it is already proved optimal."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

from ...cases.studies.expansion.settings import PlanSolveSettings
from ...cases.studies.study import Study
from ...solvers.outcome import PlanOutcome, SolveError
from ...solvers.tasks import Result, Steps
from ..errors import Unsolvable
from ..execution.steps import StepRunner
from ..formatting import number
from ..games.game import Game, Quantity, SolverRecipe
from ..store.arrays import Records
from ..store.plans import GROUP, LAYOUT, PlanLayout, record_name
from .run import Run

PlanSearch = Callable[[PlanOutcome | None], Steps[PlanOutcome]]
"""Takes what an earlier run found and did not prove, if anything."""


class PlanRunner:
    def __init__(self, run: Run, study: Study) -> None:
        assert isinstance(study.settings.solve, PlanSolveSettings)
        self._run, self._study, self._gap = run, study, study.settings.solve.gap
        self.records = Records(run.root, GROUP, run.progress.say)
        self._titles: dict[str, str] = {}
        self._activity = ""

    def announce(self, layout: PlanLayout) -> None:
        self._titles = layout.titles
        self.records.put(LAYOUT, asdict(layout))

    def tell(self, activity: str) -> None:
        """What the progress display shows from now on."""
        self._activity = activity
        self._run.progress.show_activity(activity)

    def attempt(self, steps: Steps[Result]) -> Result | SolveError:
        [(_, result)] = self._run_steps({"": steps})
        return result

    def prepare(self, activity: str, steps: Steps[Result]) -> Result:
        """A step that all plans need."""
        self.tell(activity)
        if isinstance(result := self.attempt(steps), SolveError):
            raise Unsolvable(f"{activity}: {result}")
        return result

    def find(self, searches: Mapping[str, PlanSearch]) -> dict[str, PlanOutcome]:
        """The named plans: from the store where they are proved, and all others side by side."""
        outcomes, wanted, unproved = {}, {}, {}
        for name, search in searches.items():
            if (earlier := self.stored(name)) and earlier.is_within(self._gap):
                outcomes[name] = earlier
            else:
                wanted[name], unproved[name] = search(earlier), earlier
        self._tell_open(list(wanted))
        for name, result in self._run_steps(wanted):
            found = PlanOutcome(failure=str(result)) if isinstance(result, SolveError) else result
            outcomes[name] = min(found, unproved[name] or found, key=lambda outcome: outcome.gap)
            self.keep(name, outcomes[name])
            self._run.progress.say(f"{self._titles.get(name, name)}: {_in_words(outcomes[name])}")
            self._tell_open([name for name in wanted if name not in outcomes])
        return {name: outcomes[name] for name in searches}

    def stored(self, name: str) -> PlanOutcome | None:
        """Unless it failed."""
        record = self.records.get(record_name("plan", name))
        return PlanOutcome(**record) if record and not record["failure"] else None

    def keep(self, name: str, outcome: PlanOutcome | None) -> None:
        self.records.put(record_name("plan", name), outcome and asdict(outcome))

    def play(self, title: str, cost: Quantity, recipe: SolverRecipe, *, in_driver: bool = False, **other: Any) -> None:
        """The game among the study's players, if it has any. `other` replaces fields of the Game."""
        if roster := self._study.roster:
            descriptions = tuple(player.description for player in roster)
            metrics = {"objective": cost, "lower-bound": Quantity(f"lower bound of the {cost.label}", cost.units)}
            fields: dict[str, Any] = {"metric": "objective"} | other | {"metrics": metrics | other.get("metrics", {})}
            game = Game(title, self._study.players, descriptions, decisions=(), players_relax=True, **fields)
            # The players and the gap may change between runs, and each choice then has solves of its own.
            log = record_name("game_solves", title, [player.options for player in roster], self._gap)
            self._run.play(game, recipe, "game", log_path=log, in_driver=in_driver)

    def _run_steps(self, algorithms: Mapping[str, Steps[Any]]) -> Iterator[tuple[str, Any]]:
        run = self._run
        runner = StepRunner(run.pool, run.stop, lambda: run.progress.show_activity(self._activity or "Solving"))
        return runner.run(algorithms, self.records)

    def _tell_open(self, names: list[str]) -> None:
        if names:
            self.tell(f"Solving: {', '.join(names)}")


def _in_words(outcome: PlanOutcome) -> str:
    return (
        f"failed: {outcome.failure}" if outcome.failure else f"cost {number(outcome.total_cost)}, gap {outcome.gap:.3%}"
    )
