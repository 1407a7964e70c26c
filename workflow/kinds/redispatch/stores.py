"""What a store does to the redispatch bill: the market and the secure dispatch of the year, without and with it."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ....cases.arrays import Flags, digest
from ....cases.studies.redispatch import RedispatchStudy, Steps
from ....cases.studies.study import table_digests
from ....solvers.outcome import SolveError
from ....solvers.tasks import Task, WorkerCache
from .report import Bill, StoreEffect

if TYPE_CHECKING:
    from ...runs.run import Run

STEPS_PER_TASK = 96


class Variant(NamedTuple):
    kept: tuple[bool, ...]
    """By store of the comparison."""
    steps: Steps


def compare_stores(study: RedispatchStudy, run: "Run") -> list[StoreEffect]:
    """An option joins the network's own stores, and one of those leaves the others."""
    if study.compared is None:
        return []
    names, own = study.compared.network.storage.name, study.settings.congestion.steps
    is_own = np.isin(names, study.network.storage.name)
    modes: list[Steps] = [] if own == "together" else ["apart"]
    modes += ["together"] if "dc" in study.models else []
    pairs = {
        (name, steps): [Variant(tuple(each.tolist()), steps) for each in _without_and_with(is_own, names == name)]
        for name in study.settings.congestion.compared_stores
        for steps in modes
    }
    tasks = {variant: _tasks(study, variant) for pair in pairs.values() for variant in pair}
    found = iter(run.remember([task for own in tasks.values() for task in own], "Comparing the stores"))
    bills = {variant: Bill.summed([Bill(*next(found)) for _ in own]) for variant, own in tasks.items()}
    return [StoreEffect(*key, *(bills[variant] for variant in pair)) for key, pair in pairs.items()]


def _without_and_with(is_own: Flags, is_compared: Flags) -> tuple[Flags, Flags]:
    return is_own & ~is_compared, is_own | is_compared


def _tasks(study: RedispatchStudy, variant: Variant) -> list[Task]:
    """Their names hold all that the folder's fingerprint does not."""
    own = study.with_stores(np.array(variant.kept), variant.steps)
    blocks = [[each.first_step for each in blocks] for blocks in (own.parts, own.scheduled_blocks)]
    key = digest([table_digests("stores", own.network.storage), blocks])[-12:]
    count, size = len(own.parts), 1 if own.plays_blocks else STEPS_PER_TASK
    return [
        Task(f"find_{variant.steps}_bill-{first}-{key}", _find_bill, (variant, range(first, min(first + size, count))))
        for first in range(0, count, size)
    ]


def _find_bill(cache: WorkerCache, variant: Variant, parts: range) -> list[Any]:
    """A Bill as JSON data. A variant without a dispatch is an answer too, and does not end the run."""
    from ....solvers.backends.engine import Engine
    from ....solvers.studies.redispatch.survey import survey

    study: RedispatchStudy = cache.kept(variant, lambda: cache.study.with_stores(np.array(variant.kept), variant.steps))
    engine, stores, bills = cache.kept("survey engine", lambda: Engine(study.settings.solve)), study.network.storage, []
    assert study.year
    for part in parts:
        try:
            found = survey(study, study.models[-1], part, engine).congestion
        except SolveError as error:
            return list(Bill(failure=f"{study.parts[part].name}: {' '.join(str(error).split())}"))
        hours_h, market = float(study.year.weight_h(study.parts[part]).sum()), found.unconstrained_cost
        if found.store_mw:  # a step alone knows nothing of what running them costs
            given_mw, taken_mw = np.maximum(np.outer([1, -1], found.store_mw), 0.0)
            market += float(given_mw @ stores.cost_per_mwh + taken_mw @ stores.charge_cost_per_mwh)
        redispatch = found.constrained_cost - found.unconstrained_cost
        bills.append(Bill(hours_h * market, hours_h * redispatch, hours_h * found.overload_mw))
    return list(Bill.summed(bills))
