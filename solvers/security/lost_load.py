"""The least load that an outage loses in a step, when everything may move and all ratings must hold.

That does not depend on the dispatch, which only spares work: a state loses nothing if the dispatch overloads nothing in
it. What a solve with fewer projects has found is kept, if its shadow prices show that the further ones cannot help.

Arithmetic settles most outages that cut off power. Each other state is an LP in moves up and down from the dispatch, so
that it moves no more than it must, and breaks few other limits.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ...cases.arrays import Array, Flags, Floats, Indices
from ..conditions import FlowLimits
from ..outcome import SolveError
from .block import BlockProblem, Solved
from .dispatch import Insecure, secure_dispatch
from .emergency import NOISE_PU, EmergencyOffers
from .factors import TOLERANCE_PU
from .layout import LpData, Start
from .limit_rows import capacities
from .outage_lp import Moved, OutageLp
from .pockets import local_buses, rebalance
from .witness import Witness, WitnessCheck

MIN_PRICE = 1e-7
"""A smaller shadow price, in MW of lost load for each MW, is the solver's rounding."""
MIN_MANY_COLUMNS, MAX_FEW_STEPS = 300, 4
"""With few columns and many steps, HiGHS solves all steps at once faster than the dense simplex does one by one."""
NO_ROWS: Array = np.zeros((0, 5), dtype=np.int32)


class LocalShedding(NamedTuple):
    """Of a witness that differs from the dispatch's shedding at a few buses only."""

    buses: Indices
    shed_mw: Floats


Shown = TypeVar("Shown", bound=Witness | LocalShedding, covariant=True)


class Found(NamedTuple, Generic[Shown]):
    """Of one outage, in some steps."""

    witness: Shown
    lost_pu: Floats
    savings_pu: Floats
    """By step and project, how much less a whole further one would lose at the shadow prices."""
    is_used: Flags
    violation_pu: float
    binding: Indices = NO_ROWS
    """Rows of step, branch, outage, side and a basic column, or -1. The balance of island i counts as branch -1 - i."""
    price: Floats = np.zeros(0)
    is_free: Flags | None = None
    """By step and column, whether a move would cost nothing at the shadow prices."""

    @property
    def limits(self) -> Indices:
        """The step and branch of each limit that loses load."""
        return self.binding[is_priced(self.binding, self.price), :2]

    @property
    def shadow_price(self) -> Floats:
        """The MW that a further MW of each of those would save."""
        return self.price[is_priced(self.binding, self.price)]


def is_priced(binding: Indices, price: Floats) -> Flags:
    return (binding[:, 1] >= 0) & (price > MIN_PRICE)


class OutageStates:
    """The states of one block after its outages."""

    def __init__(self, block: BlockProblem, dispatched: Floats) -> None:
        """`dispatched` are the columns of its dispatch, by step."""
        self.block, self._offers, self._check = block, EmergencyOffers(block, dispatched), WitnessCheck(block)
        self.threshold_pu = np.maximum(dispatched[:, block.model.shed], 0.0).sum(axis=1)
        """By step, what the intact grid sheds."""

    def solve_all(
        self, is_open: Flags, bases: Indices = NO_ROWS
    ) -> Iterator[tuple[int, Indices, Found[Witness | LocalShedding]]]:
        """Each outage with its steps, in one piece or two. `is_open` is by outage and step. `bases` are rows of
        `Found.binding` to start from, in the order of their outages."""
        is_open = is_open.copy()
        for outage, steps, found in () if self.block.plain else self._by_arithmetic(is_open):
            is_open[outage, steps] = False
            yield outage, steps, found
        first = np.searchsorted(bases[:, 2], np.arange(len(is_open) + 1))
        for outage in np.flatnonzero(is_open.any(axis=1)).tolist():
            steps = np.flatnonzero(is_open[outage])
            yield outage, steps, self.solve(outage, steps, bases[first[outage] : first[outage + 1]])

    def solve(self, outage: int, steps: Indices, bases: Indices = NO_ROWS) -> Found[Witness]:
        """Raises SolveError if the independent check does not confirm the witness."""
        block, offers, limits = self.block, self._offers, self.block.limits.after_outage(steps)
        (own, keeps_shunt), moved = offers.after(outage, steps), None
        if not block.plain and (own.cost.shape[1] >= MIN_MANY_COLUMNS or len(steps) <= MAX_FEW_STEPS):
            moved = OutageLp(offers, outage, steps, own).solve(bases)
        x, reduced_costs, flow, binding, price, iterations = moved or self._by_highs(outage, steps, own)
        block.engine.iterations += iterations
        binding[:, 0], binding[:, 2] = steps[binding[:, 0]], outage
        witness = offers.witness(outage, steps, x, keeps_shunt)
        violation_pu = self._check.verify(witness, limits)
        lost_pu = np.maximum(witness.shed_mw, 0.0).sum(axis=1) / block.model.system.grid.base_mva
        savings_pu = offers.savings(outage, steps, -reduced_costs[:, offers.resources.setpoint_columns])
        if len(priced := binding[is_limit := binding[:, 1] >= 0, :4]):
            by_step = block.topology.savings(block.hours, priced, capacities(block.limits, priced), price[is_limit])
            savings_pu += by_step[steps]
        is_used = offers.is_used(x, offers.passes_own_limit(steps, flow))
        is_free = np.abs(reduced_costs) <= MIN_PRICE
        return Found(witness, lost_pu, savings_pu, is_used, violation_pu, binding, price, is_free)

    def by_zone_pu(self, outage: int, steps: Indices, found: Found[Witness | LocalShedding]) -> Floats:
        """By step and zone, the load that is lost. Buses at which shedding has the same effect share it pro rata."""
        block, zone, loaded = self.block, self.block.model.system.zone_of_bus, self.block.model.loaded
        by_zone_pu = np.zeros((len(steps), zone_count(block)))
        if zone is None or not len(at := np.flatnonzero(found.lost_pu > self.threshold_pu[steps])):
            return by_zone_pu
        if isinstance(found.witness, LocalShedding):
            load_mw = block.hours.load_mw[steps[at, None], found.witness.buses].clip(0)
            by_zone_pu[at] = load_mw @ np.eye(by_zone_pu.shape[1])[zone[found.witness.buses]]
            return by_zone_pu * (found.lost_pu / np.maximum(by_zone_pu.sum(axis=1), 1e-300))[:, None]
        effect = np.round(self._effects_of_shedding(outage, steps, found)[at[:, None], loaded] * 1e6)
        key = effect.astype(np.int64) * len(steps) + at[:, None]
        shed_mw, load_mw = (
            found.witness.shed_mw[at[:, None], loaded].clip(0),
            block.hours.load_mw[steps[at, None], loaded].clip(0),
        )
        groups = np.unique(np.append(key[shed_mw > 0], key[0, 0]))
        group = np.searchsorted(groups[:-1], key)
        row, column = np.nonzero(groups[group] == key)
        shed, load = (np.bincount(group[row, column], each[row, column], len(groups)) for each in (shed_mw, load_mw))
        own_mw = load_mw[row, column] * (shed / np.maximum(load, 1e-300))[group[row, column]]
        np.add.at(by_zone_pu, (at[row], zone[loaded[column]]), own_mw / block.model.system.grid.base_mva)
        return by_zone_pu

    def _effects_of_shedding(self, outage: int, steps: Indices, found: Found[Witness | LocalShedding]) -> Floats:
        """By step and bus, a number that is equal where shedding acts alike on each balance and limit that has a price.
        That holds also for the two ends of a DC line without losses that could carry more or less for nothing."""
        grid, resources, system = self.block.topology.after(outage), self._offers.resources, self.block.model.system
        effect = np.tile(1e3 * np.sin(grid.island + 1.0), (len(steps), 1))
        if len(limits := found.limits):
            branch, position = np.unique(limits[:, 1], return_inverse=True)
            flows, weights = grid.weights(branch, branch)
            table, slots = grid.ptdf(flows)
            by_step = np.zeros((len(steps), len(branch)))
            by_step[np.searchsorted(steps, limits[:, 0]), position] = 2 + np.sin(branch[position] ** 2.0)
            effect += by_step @ np.einsum("rt,rtb->rb", weights, table[slots, : len(grid.island)])
        is_there = system.links_built(self.block.is_built)
        for column in np.flatnonzero(resources.link_of >= 0).tolist():
            link, (lower, upper) = resources.link_of[column], self._offers.ranges[:, steps, column]
            if is_there[link] and link not in system.outages[outage].dc_lines and resources.is_lossless[column]:
                assert found.is_free is not None
                own, other = effect[:, system.link_ends[:, link], None].swapaxes(0, 1)
                is_tied = (found.is_free[:, column] & (lower < upper))[:, None] & (np.abs(effect - own) < 1e-7)
                effect = np.where(is_tied, other, effect)
        return effect

    def _by_arithmetic(self, is_open: Flags) -> list[tuple[int, Indices, Found[LocalShedding]]]:
        """A reinforcement counts here only if the dispatch itself needs it."""
        block, offers, every = self.block, self._offers, np.arange(is_open.shape[1])
        unsecured = np.flatnonzero(is_open.any(axis=1) & ~block.topology.is_secured).tolist()
        if not (buses := {outage: own for outage in unsecured if (own := local_buses(offers, outage))}):
            return []
        local, lost_pu, min_lost_pu, is_short, inside = rebalance(offers, buses)
        is_reinforced = offers.passes_own_limit(every, offers.flow_at_rest)
        built, bare = block.limits.after_outage(every), offers.unreinforced.after_outage(every)
        lower, upper = np.where(is_reinforced[:, None], [built.lower, built.upper], [bare.lower, bare.upper])
        excess_pu = self._check.excess_pu(local, FlowLimits(lower, upper))
        is_least = lost_pu <= np.maximum(min_lost_pu, self.threshold_pu[:, None]) + TOLERANCE_PU
        is_settled, settled = (is_least & (excess_pu <= NOISE_PU)).T & is_open[local.outage], []
        is_used, violation_pu = offers.is_used(offers.rest, is_reinforced), excess_pu.T[is_settled].max(initial=0.0)
        first = np.searchsorted(local.owner, np.arange(len(buses) + 1)).tolist()
        for at, outage in enumerate(buses):
            if len(steps := every[is_settled[at]]):
                entries = slice(first[at], first[at + 1])
                savings_pu: Floats = np.zeros((len(steps), len(block.size)))
                if inside[at].any():
                    savings_pu = offers.savings(outage, steps, is_short[steps, at, None] * inside[at])
                shedding = LocalShedding(local.bus[entries], local.shed_mw[steps, entries])
                settled.append((outage, steps, Found(shedding, lost_pu[steps, at], savings_pu, is_used, violation_pu)))
        return settled

    def _by_highs(self, outage: int, steps: Indices, offers: LpData) -> Moved:
        block, resources, system = self.block, self._offers.resources, self.block.model.system
        grid, x = block.topology.after(outage), np.clip(self._offers.rest[steps], offers.lower, offers.upper)
        effects = resources.layout.net_effects(x, offers.demand)
        demand = -effects[: len(grid.island)].T
        effects[: len(grid.island)] = 0.0
        steered = (grid.flows(effects) - grid.flows(0 * effects[:, :1]))[: len(system.grid.branches)]
        limits = block.limits.after_outage(steps)
        limits = FlowLimits(limits.lower - steered, limits.upper - steered)
        room = np.hstack([offers.upper - x, x - offers.lower])
        moves = LpData(np.hstack([offers.cost, -offers.cost]), np.zeros(room.shape), room, demand)
        try:
            problem = resources.moves, grid, moves, limits, Start.at_rest(room.shape), block.engine.check_clock
            moved = secure_dispatch(*problem, holds_all_columns=block.plain)
        except Insecure as error:
            cause = error.in_words(system.grid, ()).replace(" in the intact grid", "")
            raise SolveError(f"after the outage of {system.outages[outage].name}, whatever is shed, {cause}") from None
        x += np.subtract(*np.hsplit(moved.x, 2))
        flow, binds = grid.flows(resources.layout.net_effects(x, offers.demand)), moved.shadow_price > 0
        binding = np.column_stack([moved.limits[binds], np.full(np.count_nonzero(binds), -1)])
        return Moved(
            x, moved.reduced_costs[:, : x.shape[1]], flow, binding, moved.shadow_price[binds], moved.iterations
        )


def zone_count(block: BlockProblem) -> int:
    """Of those for which lost load is found. It is 0 if there is only one."""
    return 0 if (zone := block.model.system.zone_of_bus) is None else int(zone.max()) + 1


def insecure_states(block: BlockProblem, solved: Solved) -> Flags:
    """By outage and step, whether it takes place and the dispatch cannot stay as it is."""
    topology, dispatch = block.topology, solved.secure.dispatch
    is_insecure = np.repeat(~topology.is_secured[:, None], len(dispatch.x), axis=1)
    if dispatch.overload is not None and dispatch.overload.max(initial=0.0) > NOISE_PU:
        if dispatch.corrections:  # in a step without overloads, the actions have secured every state
            overloading = topology.factors.overloading(dispatch.corrections.resting_flow, block.limits)
            is_insecure |= overloading & (dispatch.overload.max(axis=0) > NOISE_PU)
        else:
            is_insecure |= topology.factors.overloading(dispatch.flow, block.limits)
    return is_insecure & topology.takes_place(block.is_built)[:, None]


class LostLoad(NamedTuple):
    """The states of a block that lose more load than their step's threshold."""

    outage: Indices
    step: Indices
    lost_pu: Floats
    by_zone_pu: Floats
    could_gain: Flags
    """By state and project, whether building that might lower it."""
    binding: Indices
    price: Floats
    """As in `Found`, in the order of the outages."""
    threshold_pu: Floats
    """By step, what the intact grid sheds."""
    is_built: Flags
    is_needed: Flags
    """These two are by project. All of this holds for any coalition with the needed ones and the same topology."""

    @property
    def excess_pu(self) -> Floats:
        return self.lost_pu - self.threshold_pu[self.step]

    def zone_shares(self, shed_pu: Floats) -> Floats:
        """By state and zone, its share of the excess. `shed_pu` is what the intact grid sheds, by step and zone."""
        more_pu = (
            np.maximum(self.by_zone_pu - shed_pu[self.step], 0.0) if self.by_zone_pu.size else self.lost_pu[:, None]
        )
        return more_pu / more_pu.sum(axis=1, keepdims=True)

    def holds_for(self, block: BlockProblem, threshold_pu: Floats) -> bool:
        """But for the states in which a further project could gain."""
        is_moved = (self.is_built != block.is_built) & block.model.system.is_topological
        lacks = self.is_needed & ~block.is_built
        return not (is_moved.any() or lacks.any() or (threshold_pu < self.threshold_pu - NOISE_PU).any())

    def only(self, is_kept: Flags) -> "LostLoad":
        """`is_kept` is by outage and step."""
        states, rows = is_kept[self.outage, self.step], is_kept[self.binding[:, 2], self.binding[:, 0]]
        return LostLoad._make([*(each[states] for each in self[:5]), self.binding[rows], self.price[rows], *self[7:]])

    def joined(self, others: Sequence[Sequence[Array]]) -> "LostLoad":
        """With further states, each lot of which has our first seven arrays."""
        lots = zip(self[:7], *(each[:7] for each in others), strict=True)
        whole = LostLoad._make([*(np.concatenate(each, dtype=each[0].dtype) for each in lots), *self[7:]])
        order = np.argsort(whole.binding[:, 2], kind="stable")
        return whole._replace(binding=whole.binding[order], price=whole.price[order])


def lost_load(
    states: OutageStates, is_wanted: Callable[[], Flags], is_used: Flags, known: LostLoad | None
) -> tuple[LostLoad, float]:
    """With the largest violation of a witness. `is_wanted` gives, by outage and step, the states that count and are
    insecure. `is_used` says which projects the dispatch needs. What is `known` from another coalition is kept where it
    still holds."""
    block, threshold, none = states.block, states.threshold_pu, NO_ROWS[:, 0]
    system, is_built = block.model.system, block.is_built
    is_open = np.ones((len(system.outages), len(threshold)), dtype=bool)
    no_zones, gains_nothing = np.zeros((0, zone_count(block))), np.zeros((0, len(is_built)), dtype=bool)
    kept = LostLoad(
        none, none, np.zeros(0), no_zones, gains_nothing, NO_ROWS, np.zeros(0), threshold, is_built, is_used
    )
    if known and known.holds_for(block, threshold):
        is_open[:] = False
        if (has_changed := system.links_built(is_built) != system.links_built(known.is_built)).any():
            is_open[[at for at, each in enumerate(system.outages) if has_changed[list(each.dc_lines)].any()]] = True
        is_stale = (known.could_gain & is_built).any(axis=1)
        is_open[known.outage[is_stale], known.step[is_stale]] = True
        kept, is_used = known.only(~is_open), is_used | known.is_needed
    if is_open.any():
        is_open &= is_wanted()
    violation_pu, pieces = 0.0, []
    for outage, steps, found in states.solve_all(is_open, known.binding if known else NO_ROWS):
        could_gain = (found.savings_pu > TOLERANCE_PU) & ~is_built
        amounts = found.lost_pu, states.by_zone_pu(outage, steps, found)
        pieces.append((np.full(len(steps), outage), steps, *amounts, could_gain, found.binding, found.price))
        is_used, violation_pu = is_used | found.is_used, max(violation_pu, found.violation_pu)
    lost = kept.joined(pieces) if pieces else kept
    lost = lost._replace(threshold_pu=threshold, is_built=is_built, is_needed=is_used)
    loses = np.zeros(is_open.shape, dtype=bool)
    loses[lost.outage, lost.step] = lost.excess_pu > NOISE_PU
    return lost.only(loses), violation_pu
