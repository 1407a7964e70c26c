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
from ..study import Study, check_game, dc_study, read_settings_and_network
from .pool import pool_from_coordinates
from .schedule import Schedule, resolve_schedule
from .settings import ExpansionSettings, MultiStageSettings

MAX_HARMFUL_FOR_BENDERS = 4
"""Benders learns what new circuits are worth only by trying each choice of them."""
MAX_DETAILED_STEPS = 1000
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


@dataclass(frozen=True, eq=False)
class ExpansionStudy(Study):
    """Its assets, as the roster counts them, are the options and then redispatch."""

    settings: ExpansionSettings
    cost_scale: Floats = field(kw_only=True)
    """By the node of the order, and option."""
    schedule: Schedule | None = field(default=None, kw_only=True)
    scope: Scope = field(default=Scope(), kw_only=True)

    FREE_KEYS: ClassVar[tuple[str, ...]] = (*Study.FREE_KEYS, "compare", "groups", "stop_after", "schedule.table")

    def fingerprint(self) -> dict[str, Any]:
        found = super().fingerprint() | {"the options' costs": digest([tuple(each.cost) for each in self.options])}
        if self.schedule and self.schedule.given_mw is not None:
            found["the schedule"] = digest(self.schedule.given_mw.tobytes())
        if self.is_too_early.any():
            found["the options' commissioning years"] = digest(self.is_too_early.tolist())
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

    @cached_property
    def is_too_early(self) -> Flags:
        """By node and option, whether the stage begins before its commissioning year, or that of one it requires."""
        if self.settings.nodes or not self.settings.stages:
            return np.zeros((len(self.tree), len(self.options)), dtype=bool)
        first_year = np.array([option.terms.commissioning_year or 0 for option in self.options], dtype=np.int64)
        dependent, prerequisite = self.relations.required.T
        np.maximum.at(first_year, dependent, first_year[prerequisite])
        return np.array([stage.year < first_year for stage in self.settings.stages])

    @cached_property
    def ordered_at(self) -> Indices:
        """By node and option, the latest node whose order is in service there; -1 if there is none."""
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
        return replace(self, horizon=horizon, scope=scope)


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
    notes, pool = [], []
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
    if schedule and study.outages:
        cure = 'set security.contingencies = "none" and a security.rating_share, or remove [schedule]'
        faults.add(f"{path}: schedule", f"a schedule sheds no load, so its outages cannot be studied; {cure}")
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
            f"These options cannot be in service when the last stage begins, so none is built: {some_of(late)}."
        )
    if (settings.nodes or not settings.stages) and any(each.terms.commissioning_year for each in study.options):
        notes.append("Only stages have calendar years, so the options' commissioning_year is unused.")
    if settings.nodes and settings.stages:
        notes.append("The plan is made on the nodes, so the stages are unused.")
    elif settings.stages and settings.epoch_years:
        notes.append("The stages' years give their lengths, so epoch_years is unused.")
    return notes
