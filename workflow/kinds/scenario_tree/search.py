"""The plans of a scenario tree, one after another on one archive of cuts, which is saved at each iteration."""

from dataclasses import replace

import numpy as np

from ....cases.arrays import Flags, Floats
from ....cases.studies.scenario_tree.study import TreeStudy
from ....solvers.outcome import Outcome, PlanOutcome, SolveError, gap_between
from ....solvers.studies.scenario_tree.archive import Archive, Trial
from ....solvers.studies.scenario_tree.benders import Bounds
from ....solvers.studies.scenario_tree.planner import find_plan
from ....solvers.studies.scenario_tree.variant import Variant
from ....solvers.tasks import Steps
from ...formatting import number
from ...runs.plans import PlanRunner
from ...store.plans import record_name

BINDING_LIST = "binding-limits"


class TreeSearch:
    def __init__(self, study: TreeStudy, plans: PlanRunner, *, plain: bool) -> None:
        self._study, self._plans, self._plain = study, plans, plain
        self._archive = Archive(study)
        self._starts: list[Flags] = []
        batches = [name for name in plans.records.names() if name.startswith("cuts-")]
        for name in batches:
            for trial in plans.records.get(name) or ():
                self._archive.add(Trial.from_json(trial))
        self._archive.restore_limits(plans.records.get(BINDING_LIST) or [])
        self._saved_trials, self._saved_batches = len(self._archive.trials), len(batches)

    def plan(self, name: str, variant: Variant) -> PlanOutcome:
        """Each plan is a start for those after it."""
        stored = self._plans.stored(name) if variant.root_order is not None else None
        if stored and (np.array(stored.details["ordered"][0]) != variant.root_order).any():
            self._plans.keep(name, None)  # a longer search has changed the plan whose first decision this one copies
        outcome = self._plans.find({name: lambda _: self._steps(name, variant)})[name]
        self._offer_as_start(outcome)
        return outcome

    def solve(self, coalition: int, start: Floats | None, part: int = 0) -> Outcome:
        """As the solver of the study's game."""
        study = self._study
        steps = self._steps(
            f"coalition {coalition}", Variant(study.tree.probability, study.roster.available(coalition))
        )
        if isinstance(outcome := self._plans.attempt(steps), SolveError):
            return Outcome(coalition, failure=str(outcome))
        self._offer_as_start(outcome)
        users = study.roster.users(np.sum(outcome.details["ordered"], axis=0) > 0)
        return outcome.for_coalition(coalition, users, study.settings.solve.gap)

    def _offer_as_start(self, outcome: PlanOutcome) -> None:
        if outcome.failure is None:
            study, ordered = self._study, np.array(outcome.details["ordered"]) > 0
            self._starts.append(np.array([ordered[study.tree.path(node)].any(axis=0) for node in range(len(ordered))]))

    def _steps(self, name: str, variant: Variant) -> Steps[PlanOutcome]:
        """Variants that pose the same problem share their bounds."""
        records = self._plans.records
        key = record_name("bounds", *(np.asarray(part).tolist() for part in vars(variant).values()))
        bounds = Bounds(**(records.get(key) or {}))
        if bounds.is_owned is not None:
            bounds = replace(bounds, is_owned=np.array(bounds.is_owned, dtype=bool))

        def save() -> None:
            self._save_archive()
            records.put(key, vars(bounds) | {"is_owned": np.asarray(bounds.is_owned).tolist()})
            records.put(record_name("search", name), {"bounds": bounds.history})
            gap = gap_between(bounds.upper, bounds.lower)
            self._plans.tell(f"{name}: iteration {len(bounds.history)}, cost {number(bounds.upper)}, gap {gap:.3%}")

        outcome = yield from find_plan(
            self._study, variant, self._archive, bounds, self._starts, save, plain=self._plain
        )
        save()
        return outcome

    def _save_archive(self) -> None:
        if new := self._archive.trials[self._saved_trials :]:
            self._plans.records.put(f"cuts-{self._saved_batches:06}", [trial.as_json() for trial in new])
            self._plans.records.put(BINDING_LIST, self._archive.limits_as_json())
            self._saved_trials, self._saved_batches = len(self._archive.trials), self._saved_batches + 1
