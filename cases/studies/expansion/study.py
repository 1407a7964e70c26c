"""The expansion model's study: the one study on a tree of periods, in each of which options can be ordered."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ...arrays import Flags, Floats, Indices, digest
from ...economics import HOURS_A_YEAR
from ...errors import MAX_POST_FAULT_POINTS, Faults, nearest, some_of, state_count_fault
from ...horizon.futures import Future
from ...horizon.periods import Period, Periods, Stage, epochs_of, periods_of_nodes, periods_of_stages, tree_of
from ...horizon.supply import with_named
from ...horizon.year import Block, Year
from ...network.edits import without_energy_limits, without_ramps
from ...network.elements import Network, StorageUnits
from ...players import Asset, chosen_players
from ...projects.catalogue import Action
from ...projects.options import Project
from ..study import Study, check_game, dc_study, read_settings_and_network
from .pool import pool_from_coordinates
from .schedule import Schedule, resolve_schedule
from .settings import ExpansionSettings, MultiStageSettings

MAX_HARMFUL_FOR_BENDERS = 4
"""Benders learns what new circuits are worth only by trying each choice of them."""
MAX_DETAILED_STEPS = 1000
LEAST_REGRET, CVAR = RISKS = ("least-regret", "cvar")
REDISPATCH = "redispatch"
"""With a schedule, it can play in the game as a last asset."""


class Scope(NamedTuple):
    """What the steps before a plan have settled, and how that plan operates the grid."""

    snapshots: tuple[tuple[int, float], ...] = ()
    """Steps from 0, each with its hours a year, that take the place of the study's blocks."""
    growth: tuple[float, ...] = ()
    """By node, the share by which the yearly cost of operation grows until the next epoch."""
    redispatches: bool = True
    slack_price: float = 0.0
    """Per MWh. At a price above 0, even a schedule's load can be shed, and its output spilled."""
    rating_share: float | None = None
    """With it, no outage is studied, and this share of each rating may be used."""


@dataclass(frozen=True, eq=False)
class ExpansionStudy(Study):
    """Its assets, as the roster counts them, are the options and then redispatch."""

    settings: ExpansionSettings
    cost_scale: Floats = field(kw_only=True)
    """By the node of the order, and option."""
    schedule: Schedule | None = field(default=None, kw_only=True)
    scope: Scope = field(default=Scope(), kw_only=True)

    FREE_KEYS: ClassVar[tuple[str, ...]] = (
        *Study.FREE_KEYS,
        "compare",
        "cvar_share",
        "groups",
        "stop_after",
        "schedule.table",
    )

    def fingerprint(self) -> dict[str, Any]:
        found = super().fingerprint() | {"the options' costs": digest([tuple(each.cost) for each in self.options])}
        if self.schedule and self.schedule.given_mw is not None:
            found["the schedule"] = digest(self.schedule.given_mw.tobytes())
        if self.is_too_early.any():
            found["the options' commissioning years"] = digest(self.is_too_early.tolist())
        if self.has_lifetime.any():
            found["the options' lifetimes"] = digest([each.terms.lifetime_years for each in self.options])
        return found | self.relations.digests()

    @property
    def tree(self) -> Periods:
        return self.horizon.periods

    @property
    def method(self) -> str:
        is_monolithic = self.schedule or self.can_harm.sum() > MAX_HARMFUL_FOR_BENDERS
        return self.settings.solve.method or ("monolithic" if is_monolithic else "benders")

    def blocks_of(self, system: int) -> list[tuple[Future, Block]]:
        """A year of the system's operation is the sum of these, each weighted by its future's probability."""
        futures = [future for future in self.horizon.futures if future.system == system]
        return [(future, block) for future in futures for block in future.year.blocks]

    @property
    def step_count(self) -> int:
        """Of one node."""
        return sum(block.steps for _, block in self.blocks_of(0))

    @property
    def solved_steps(self) -> int:
        snapshots = self.settings.snapshots
        return len(self.tree) * (len(self.given_snapshots) or snapshots.count) if snapshots else super().solved_steps

    @property
    def has_detailed_schedule(self) -> bool:
        """Whether it has one schedule of so few steps that the redispatch and the loading in each are kept."""
        is_short = self.settings.snapshots is not None or self.step_count <= MAX_DETAILED_STEPS
        return self.schedule is not None and is_short and len(self.settings.scenarios) <= 1

    @property
    def option_types(self) -> list[str]:
        return list(dict.fromkeys(option.terms.type for option in self.options))

    @property
    def cost_types(self) -> list[str]:
        """The parts of a plan's cost, which begin with the capital of each type of option."""
        operation = ["redispatch", "curtailment"] if self.schedule else ["operation", "lost load", "overload penalty"]
        return [*self.option_types, "upkeep and rent", *operation, "give-way penalty"]

    def acts_on(self, *actions: Action) -> Flags:
        return np.array([option.terms.ACTS_ON in actions for option in self.options], dtype=bool)

    @property
    def is_flexible(self) -> Flags:
        """By option: all but new circuits and reinforcements."""
        return ~self.acts_on("rating", "topology")

    @cached_property
    def build_epochs(self) -> Indices:
        return np.array([option.terms.build_epochs for option in self.options], dtype=np.int64)

    @property
    def first_year(self) -> int | None:
        settings = self.settings
        return settings.stages[0].year if settings.stages and not settings.nodes else settings.first_year

    @cached_property
    def _first_epoch(self) -> Indices:
        """By option, the first that begins no earlier than its commissioning year, and those of all it requires."""
        if self.first_year is None:
            return np.zeros(len(self.options), dtype=np.int64)
        earliest = np.array([option.terms.commissioning_year or 0 for option in self.options], dtype=np.int64)
        dependent, prerequisite = self.relations.required.T
        np.maximum.at(earliest, dependent, earliest[prerequisite])
        return np.searchsorted(self.first_year + self.tree.epoch_starts, earliest)

    @cached_property
    def is_too_early(self) -> Flags:
        """By node and option."""
        return self.tree.epoch[:, None] < self._first_epoch

    @cached_property
    def has_lifetime(self) -> Flags:
        """By option. The others serve, and cost their upkeep, for as long as the plan lasts."""
        return np.array([option.terms.lifetime_years is not None for option in self.options], dtype=bool)

    @cached_property
    def retired_at(self) -> Indices:
        """By node and option, the latest node whose order has ended its life when this one begins; -1 if none has."""
        tree, starts = self.tree, self.tree.epoch_starts
        serves_from = np.maximum(np.arange(len(starts))[:, None] + self.build_epochs, self._first_epoch)
        lifetimes = [option.terms.lifetime_years or math.inf for option in self.options]
        ends = np.append(starts, math.inf)[np.minimum(serves_from, len(starts))] + lifetimes
        ended = np.array([(ends <= start).sum(axis=0) for start in starts])[tree.epoch]
        return np.take_along_axis(tree.ancestors(np.arange(len(starts) + 1)), tree.epoch[:, None] + 1 - ended, axis=1)

    @cached_property
    def ordered_at(self) -> Indices:
        """By node and option, the latest node whose order has entered service by then; -1 if there is none."""
        return np.where(self.is_too_early, -1, self.tree.ancestors(self.build_epochs))

    @cached_property
    def prerequisite_at(self) -> Indices:
        """By the node of an order and each pair of `relations.required`, the latest node that can order the
        prerequisite, so that it is neither ordered later nor in service later; -1 if there is none."""
        own, prerequisites = self.build_epochs[self.relations.required].T
        return self.tree.ancestors(np.maximum(prerequisites - own, 0))

    @cached_property
    def capital(self) -> Floats:
        """By the node of the order, and option."""
        return self.cost_scale * [option.cost.capital for option in self.options]

    @cached_property
    def cost_per_year(self) -> Floats:
        """By the node of the order, and option."""
        return self.cost_scale * [option.cost.recurring_per_year for option in self.options]

    @cached_property
    def capital_per_year(self) -> Floats:
        """By the node of the order, and option. One with a lifetime spreads its capital over the years from its order
        to the end of its life, so a plan pays for the years in which it has it."""
        tree, starts, spread = self.tree, self.tree.epoch_starts, np.zeros(self.capital.shape)
        for at in np.flatnonzero(self.has_lifetime).tolist():
            building = starts[np.minimum(np.arange(len(starts)) + self.build_epochs[at], len(starts) - 1)] - starts
            years = building + self.options[at].terms.lifetime_years
            spread[:, at] = self.capital[:, at] / np.array([*map(self.settings.economics.annuity, years)])[tree.epoch]
        return spread

    def order_prices(self, probability: Floats) -> Floats:
        """By node and option, the expected present cost of an order, if the nodes have these probabilities."""
        tree, per_year = self.tree, self.cost_per_year + self.capital_per_year
        (node, option), retired_value = np.nonzero(self.retired_at >= 0), np.zeros(per_year.shape)
        np.add.at(retired_value, (self.retired_at[node, option], option), (probability * tree.years_value)[node])
        prices = tree.order_prices(probability, self.capital * ~self.has_lifetime, per_year)
        return prices - per_year * tree.of_subtrees(retired_value)

    def payments(self, owned: Floats | Flags) -> tuple[Floats, Floats]:
        """By node and option, the present capital, and the present upkeep and rent, that a plan pays there."""
        tree = self.tree
        ordered = owned * 1.0 - owned[tree.parent] * (tree.parent >= 0)[:, None]

        def while_it_lasts(per_year: Floats) -> Floats:
            so_far = tree.is_on_path @ (ordered * per_year)
            return tree.years_value[:, None] * (so_far - at_nodes(so_far, self.retired_at))

        at_once = tree.start_value[:, None] * ordered * self.capital * ~self.has_lifetime
        return at_once + while_it_lasts(self.capital_per_year), while_it_lasts(self.cost_per_year)

    @property
    def stand_in_share(self) -> float:
        """Of each rating, where no outage is studied in a study that has some."""
        return self.settings.security.rating_share * self.settings.stand_in_share

    @cached_property
    def operation_value(self) -> Floats:
        """By node, the present value of an operation that costs 1 in its first year, and then grows evenly."""
        tree, economics, value = self.tree, self.settings.economics, self.tree.years_value.copy()
        for node in np.flatnonzero(self.scope.growth):
            years = int(tree.years[node])
            ramp = sum(economics.discount(year) * year / years for year in range(years)) * economics.annuity(1)
            value[node] += tree.start_value[node] * ramp * self.scope.growth[node]
        return value

    @property
    def given_snapshots(self) -> tuple[tuple[int, float], ...]:
        """None are given if they must be found by clustering, or if the study has no [snapshots]."""
        wanted, year = self.settings.snapshots, self.horizon.futures[0].year
        if wanted and wanted.steps:
            weights_h = wanted.weights_h or [HOURS_A_YEAR / len(wanted.steps)] * len(wanted.steps)
            return tuple((step - 1, weight_h) for step, weight_h in zip(wanted.steps, weights_h, strict=True))
        if wanted and year.profiles.steps <= wanted.count:
            return tuple(enumerate(np.concatenate([year.weight_h(block) for block in year.blocks]).tolist()))
        return ()

    @property
    def clustered_node(self) -> int:
        name = self.settings.snapshots.stage if self.settings.snapshots else None
        return (len(self.tree) - 1) // 2 if name is None else self.tree.names.index(name)

    def within(self, scope: Scope) -> Self:
        horizon = self.horizon
        if scope.snapshots:
            futures = (replace(each, year=_in_snapshots(each.year, scope.snapshots)) for each in horizon.futures)
            horizon = replace(horizon, futures=tuple(futures))
        if scope.rating_share is None:
            return replace(self, horizon=horizon, scope=scope)
        security = self.settings.security.model_copy(update={"rating_share": scope.rating_share})
        settings = self.settings.model_copy(update={"security": security})
        return replace(self, horizon=horizon, scope=scope, settings=settings, outages=())


def at_nodes(values: Floats, nodes: Indices) -> Floats:
    """Both are by node and option. The node -1 gives 0."""
    return np.take_along_axis(values, nodes, axis=0) * (nodes >= 0)


def _in_snapshots(year: Year, snapshots: Sequence[tuple[int, float]]) -> Year:
    step_h = year.step_h(slice(0, year.profiles.steps))
    blocks = [
        Block(name=year.label(step), first_step=step + 1, steps=1, repeats=float(weight_h / step_h[step]))
        for step, weight_h in snapshots
    ]
    return replace(year, blocks=tuple(blocks), has_own_weights=False)


def load_expansion(document: dict[str, Any], path: Path) -> ExpansionStudy:
    faults, model = Faults(), MultiStageSettings if document.get("kind") == "multi-stage" else ExpansionSettings
    settings, network = read_settings_and_network(model, document, path, faults)
    if settings.schedule or settings.snapshots:
        network = _for_single_steps(network, settings)
    notes, pool, settings = [], [], _secured_without_shedding(settings, network, path, faults)
    if settings.takes_study_years:
        periods = periods_of_stages(settings.study_years, path, faults, "study_years")
        settings = settings.model_copy(update={"stages": [Stage(year=each.year) for each in settings.study_years]})
    else:
        periods = periods_of_nodes(settings.nodes, path, faults) or periods_of_stages(settings.stages, path, faults)
        if settings.study_years:
            notes.append("The plan is made on its own nodes or stages, so study_years is unused.")
            settings = settings.model_copy(update={"study_years": []})
    with faults.collecting():
        pool = pool_from_coordinates(network, settings.candidates, f"{path}: candidates")
    base = dc_study(settings, network, path, faults, more_options=pool, groups_play=False, periods=periods)
    horizon, system = base.horizon, np.arange(len(periods))
    if not (faults.found or (settings.schedule and settings.schedule.table)):  # a table has rows for each node
        horizon, system = horizon.sharing_systems()
    tree = tree_of(periods, _epoch_years(settings, periods, path, faults), system, settings.economics)
    study = base.as_kind(
        ExpansionStudy,
        horizon=replace(horizon, periods=tree),
        options=_tied_to_their_circuits(base),
        cost_scale=_cost_scale(base, periods, faults),
    )
    roster = chosen_players(settings.game, *_assets_and_rules(study), settings.groups, path, faults)
    check_game(settings, len(roster), path, faults)
    _check_size(study, path, faults)
    _check_conventions(study, path, faults)
    faults.raise_any()
    if settings.schedule:
        steps = [step for step, _ in study.given_snapshots]
        study = replace(study, schedule=resolve_schedule(settings.schedule, study, steps, path))
    return replace(study, roster=roster, notes=(*study.notes, *notes, *_notes(study)))


def _for_single_steps(network: Network, settings: ExpansionSettings) -> Network:
    """Neither a schedule nor a snapshot knows of the step before. What is taken out is refused unless it is ignored."""
    stores, network = network.storage, without_ramps(without_energy_limits(network))
    network = replace(network, storage=StorageUnits.of())
    if len(names := stores.name[(stores.power_mw > 0) & (stores.energy_mwh + stores.inflow_mw > 0)]):
        what = f"the network's own stores ({some_of(names)}), which a plan without [schedule] and [snapshots] would use"
        network = network.leaving_out("storage", what)
    if settings.schedule and network.lost_load_price is not None:
        network = network.leaving_out("lost-load", "generators that stand for lost load, as a schedule serves all load")
    return network


def _secured_without_shedding(
    settings: ExpansionSettings, network: Network, path: Path, faults: Faults
) -> ExpansionSettings:
    """A schedule sheds no load, so redispatch must keep every outage from overloading anything."""
    security, rules = settings.security, {"shedding": "preventive", "islanding": "skip"}
    is_listed = bool(network.outages) if security.contingencies == "from-case" else security.contingencies != "none"
    if not (settings.schedule and (is_listed or security.outage_table)):
        return settings
    for key, rule in rules.items():
        if key in security.model_fields_set and getattr(security, key) != rule:
            faults.add(f"{path}: security.{key}", f'a schedule sheds no load, so this must be "{rule}"')
    return settings.model_copy(update={"security": security.model_copy(update=rules)})


def _tied_to_their_circuits(study: Study) -> tuple[Project[Any], ...]:
    """What stands on one new circuit, such as a phase shifter in series with it, requires that circuit."""
    circuits = [at for at, each in enumerate(study.options) if each.terms.ACTS_ON == "topology"]
    option_of = {(branch,): at for branch, at in enumerate(circuits, start=len(study.network.branches))}
    return tuple(
        replace(each, requires=(*each.requires, option_of[each.branches])) if each.branches in option_of else each
        for each in study.options
    )


def _epoch_years(settings: ExpansionSettings, periods: Sequence[Period], path: Path, faults: Faults) -> list[float]:
    count, given = int(epochs_of(periods).max()) + 1, settings.epoch_years
    if settings.stages and not settings.nodes:
        years: list[float] = [later.year - stage.year for stage, later in pairwise(settings.stages)]
        years.append(settings.economics.years)
    else:
        if isinstance(given, list) and len(given) != count:
            faults.add(f"{path}: epoch_years", f"there are {len(given)} lengths for the tree's {count} epochs")
        if given is None and count > 1:
            faults.add(f"{path}: epoch_years", "this key is required, as the tree has several epochs")
        years = np.resize(given or settings.economics.years, count).tolist()
    if settings.perpetual and not settings.economics.discount_rate:
        faults.add(f"{path}: perpetual", "a period that lasts for ever needs an economics.discount_rate above 0")
    elif settings.perpetual:
        years[-1] = math.inf
    return years


def _cost_scale(study: Study, periods: Sequence[Period], faults: Faults) -> Floats:
    names, rows = np.array([option.terms.name.strip() for option in study.options], dtype=str), list[Floats]()
    for _, parent, _, changes, place in periods:
        before = rows[parent] if parent >= 0 else np.ones(len(names))
        scales = {name.strip(): scale for name, scale in changes.option_cost_scale.items()}
        rows.append(with_named(before, names, scales, "option", f"{place}.option_cost_scale", faults))
    return np.array(rows)


def _assets_and_rules(study: ExpansionStudy) -> tuple[list[Asset], dict[str, list[str]]]:
    flexible = [each.terms.type for each, flag in zip(study.options, study.is_flexible, strict=True) if flag]
    assets, entries = [Asset.of(each) for each in study.options], [each.terms.name.strip() for each in study.options]
    if study.settings.schedule and study.settings.schedule.redispatch:
        assets.append(Asset(REDISPATCH, "redispatch and curtailment"))
        flexible.append(REDISPATCH)
    return assets, {"technologies": [*dict.fromkeys(flexible)], "options": [*dict.fromkeys(entries)]}


def _check_size(study: ExpansionStudy, path: Path, faults: Faults) -> None:
    if fault := state_count_fault(len(study.tree.leaves), len(study.outages)):
        faults.add(f"{path}: nodes", fault)
    if (points := len(study.tree) * study.step_count * len(study.outages)) > MAX_POST_FAULT_POINTS:
        cause = f"nodes, steps and outages make {points:,} points, and the limit is {MAX_POST_FAULT_POINTS:,}"
        faults.add(f"{path}: blocks", f"{cause}; use fewer of any")


def _check_conventions(study: ExpansionStudy, path: Path, faults: Faults) -> None:
    """What a schedule or snapshots cannot be combined with."""
    settings, schedule, snapshots = study.settings, study.settings.schedule, study.settings.snapshots
    for name in settings.compare:
        if name.endswith("no-redispatch") and not schedule:
            faults.add(f"{path}: compare", f'"{name}" needs a [schedule] for the units to keep to')
        if name in ("no-outages", "rating-share") and not (study.outages or faults.found):
            faults.add(f"{path}: compare", f'"{name}" needs outages to compare with; set security.contingencies')
    if schedule and (lost := [outage.name for outage in study.outages if outage.generators]):
        cause = f"a schedule sheds no load, so the outages of generators cannot be studied: {some_of(lost)}"
        faults.add(f"{path}: security", cause)
    if schedule and settings.solve.method == "benders":
        faults.add(f"{path}: solve.method", "Benders needs load that can be shed, and a schedule sheds none")
    if len(settings.scenarios) > 1 and ((schedule and schedule.table) or (snapshots and not snapshots.steps)):
        faults.add(f"{path}: scenarios", "a schedule's table, and the clustering of snapshots, are for one scenario")
    if study.network.variants and (schedule or snapshots):
        cause = "this is for one network, and the scenarios or study years have their own"
        faults.add(f"{path}: {'schedule' if schedule else 'snapshots'}", cause)
    counts = [sum(block.steps for _, block in study.blocks_of(system)) for system in np.unique(study.tree.system)]
    if len(set(counts)) > 1 and not faults.found:
        faults.add(f"{path}: study_years", f"a plan needs as many steps in each, and they have {some_of(counts)}")
    if not (snapshots and study.horizon.futures):
        return
    place = f"{path}: snapshots"
    profiles = min((future.year.profiles for future in study.horizon.futures), key=lambda each: each.steps)
    if settings.blocks:
        faults.add(place, "the study lists its [[blocks]]; remove either")
    if linking := {
        each.terms.name: None for each in study.options if each.terms.memory_h or each.terms.cycle_steps > 1
    }:
        faults.add(place, f"single steps leave these options no time to move energy in: {some_of(linking)}")
    if not (schedule or snapshots.steps or profiles.steps <= snapshots.count):
        cause = "clustering keeps only overloaded steps, which stand for the cost of redispatch and not of operation"
        faults.add(place, f"{cause}; add a [schedule], or list snapshots.steps")
    if snapshots.stage is not None and snapshots.stage not in study.tree.names:
        cause = f"there is no stage or node '{snapshots.stage}'{nearest(snapshots.stage, study.tree.names)}"
        faults.add(f"{place}.stage", cause)
    if snapshots.weights_h and len(snapshots.weights_h) != len(snapshots.steps):
        cause = f"there are {len(snapshots.weights_h)} weights for {len(snapshots.steps)} steps"
        faults.add(f"{place}.weights_h", cause)
    if (last := max(snapshots.steps, default=0)) > profiles.steps:
        cause = f"the profile is too short: {profiles.source} has {profiles.steps} steps, not {last}"
        faults.add(f"{place}.steps", cause)


def _notes(study: ExpansionStudy) -> list[str]:
    notes, settings = [], study.settings
    if late := {each.terms.name: None for each in study.options if each.terms.build_epochs > study.tree.epoch.max()}:
        notes.append(f"These options take longer to build than the plan lasts: {', '.join(late)}.")
    if late := {study.options[at].terms.name: None for at in np.flatnonzero(study.is_too_early.all(axis=0))}:
        notes.append(
            f"These options cannot be in service when the last period begins, so none is built: {some_of(late)}."
        )
    if study.first_year is None and any(each.terms.commissioning_year for each in study.options):
        notes.append("Without stages or a first_year, the options' commissioning_year is unused.")
    if settings.stages and not settings.nodes and settings.first_year is not None:
        notes.append("The plan begins with its first stage, so first_year is unused.")
    if len(study.tree.leaves) == 1 and (guarded := [name for name in settings.compare if name in RISKS]):
        notes.append(f"The plan has one scenario, so nothing is compared for {' and '.join(guarded)}.")
    if settings.nodes and settings.stages:
        notes.append("The plan is made on the nodes, so the stages are unused.")
    elif settings.stages and settings.epoch_years:
        notes.append("The stages' years give their lengths, so epoch_years is unused.")
    return notes
