"""The whole tree as one mixed-integer program, with every outage's state written out: for small cases, and as the
check of Benders. The two share the devices, the ratings and the caps on shortfalls, but no cut or screening."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....cases.arrays import Flags, Floats, Indices
from ....cases.studies.scenario_tree.study import TreeStudy
from ...backends.highs import Search, solve_mixed
from ...modelling import links
from ...modelling.assembly import linear_form, sparse_rows
from ...modelling.program import ABSENT, Program
from ...network.grid import Terminals
from ...outcome import Clock
from ...projects.portfolio import Portfolio
from ...tasks import WorkerCache
from .dispatch import Block, is_store, passive_states
from .lost_load import place_lost_load
from .ratings import ratings_mw
from .screening import TOLERANCE_PU
from .subproblem import subproblem_of
from .variant import Variant, in_service, service_columns


@dataclass(frozen=True)
class Capped:
    """The shortfalls of one block at one node."""

    node: int
    block: Block
    columns: Indices
    ceiling: Floats


class WholeTree:
    """Each shortfall begins with its ceiling. A plan that takes more than its own assets need gets further rows."""

    def __init__(self, cache: WorkerCache, variant: Variant) -> None:
        study: TreeStudy = cache.study
        self._cache, program, weights = cache, Program(), variant.weights(study)
        self.owned = variant.place(program, study)
        self._service, self._capped, nothing = service_columns(study, self.owned), [], np.zeros(len(study.assets))
        for node in np.flatnonzero(weights > 0).tolist():
            for block in (Block(study, int(study.tree.system[node]), at) for at in range(len(study.time.blocks))):
                columns = _place_block(program, block, variant.is_allowed, self._service[node], weights[node])
                if (columns != ABSENT).any():
                    ceiling = subproblem_of(cache, block.system, block.block, nothing).needs(nothing)
                    self._capped.append(Capped(node, block, columns, ceiling))
        self.form = linear_form(program)
        for each in self._capped:
            is_capped = each.columns != ABSENT
            self.form = self.form.with_bounds(each.columns[is_capped], -np.inf, each.ceiling[is_capped])
        self._seen: set[tuple[int, bytes]] = set()

    def add_broken_caps(self, values: Floats) -> bool:
        """True if this solution broke any."""
        count, size = self.form.matrix.shape[0], in_service(self._cache.study, values[self.owned] > 0.5)
        for at, each in enumerate(self._capped):
            if values[each.columns].max() > TOLERANCE_PU and (at, size[each.node].tobytes()) not in self._seen:
                for row, upper in self._broken_caps(each, size[each.node], values[each.columns]):
                    self.form = self.form.with_rows(row, -np.inf, upper)
                    self._seen.add((at, size[each.node].tobytes()))
        return self.form.matrix.shape[0] > count

    def _broken_caps(self, capped: Capped, size: Floats, used: Floats) -> Iterator[tuple[Any, float]]:
        """shortfall <= need + (ceiling - need) x how many of the assets that keep it so low are missing."""
        problem = subproblem_of(self._cache, capped.block.system, capped.block.block, size)
        if (used > (needs := problem.needs(size)) + TOLERANCE_PU).any():
            assets = self._service[capped.node, problem.needed_for(size, needs)]
            for column, need, rise in zip(capped.columns, needs, np.maximum(capped.ceiling - needs, 0), strict=True):
                entries = np.append(1.0, np.full(len(assets), rise))[None]
                yield sparse_rows(len(self.form.cost), (np.append(column, assets), entries)), need + rise * len(assets)


def _place_block(program: Program, block: Block, is_allowed: Flags, size: Indices, weight: float) -> Indices:
    """Returns the columns of its shortfalls."""
    study, share, network = block.study, block.study.branch_share, block.study.network
    devices, others = (np.flatnonzero(is_allowed & (study.acts_on("injection") == each)) for each in (True, False))
    rating_mw = np.repeat(ratings_mw(study), block.steps, axis=0)
    states = passive_states(network, np.tile(block.load_mw, (len(share), 1)), rating_mw)
    states.conditions.branch_share[:] = np.repeat(share, block.steps, axis=0)
    grid = Portfolio([study.assets[at] for at in others], states).place_grid(program, size[others])
    balance, portfolio = grid.p_balance.reshape(len(share), block.steps, -1), block.portfolio(devices, weight)
    dispatch = block.place(program, balance, weight)
    limits = grid.limits.reshape(2, len(share), block.steps, len(network.branches))[:, 1:]
    program.place(links.term, where=dispatch.overload != ABSENT, amount=dispatch.overload, factor=-1.0, added=limits)
    portfolio.place_at_buses(program, size[devices], Terminals.active(balance, dispatch.shed))
    corrects = is_store(study)[devices]
    more, less = (portfolio.columns[name][:, corrects] for name in ("more", "less"))
    change = program.variables((len(share) - 1, *more.shape))
    program.place(links.within, value=change, below=less, above=more)
    program.place(links.term, amount=change, factor=1.0, added=balance[1:, :, study.sites[devices[corrects]]])
    lines = network.dc_lines
    for state, outage in enumerate(study.outages, start=1):
        for at in outage.dc_lines:  # what it delivered stays at its sending end
            ends = balance[state][:, network.locate(np.array([lines.to_bus[at], lines.from_bus[at]]))]
            loss = program.variables((), *[lines.loss_mw[at] / network.base_mva] * 2)
            for amount, factor in ((dispatch.supplied.flow[:, at, None], 1 - lines.loss_share[at]), (loss, -1.0)):
                program.place(links.term, amount=amount, factor=[factor, -factor], added=ends)
    place_lost_load(program, block, size, dispatch.shed, weight)
    return dispatch.shortfalls


def solve_whole(cache: WorkerCache, variant: Variant, starts: Sequence[Flags]) -> tuple[Flags, float, float]:
    """The best plan, its cost, and the bound. If the time runs out first, the plan may have no cost yet."""
    study: TreeStudy = cache.study
    whole, clock = WholeTree(cache, variant), Clock(study.settings.solve.time_limit_s)
    plan = variant.fitted(study, starts[-1] if starts else whole.owned == ABSENT)
    while True:
        search = Search(study.settings.solve.gap, clock.left_s, is_lean=True)
        solution = solve_mixed(whole.form, search, (whole.owned, plan + 0.0))
        if solution.found:
            plan = variant.fitted(study, solution.found[-1][whole.owned] > 0.5)
        if not (solution.found and whole.add_broken_caps(solution.found[-1])):
            return plan, solution.objective, solution.lower_bound
        if clock.is_out:
            return plan, np.inf, solution.lower_bound
