"""An investment study: its scenarios and outages, the states that they make, and the parts into which those fall."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...arrays import Flags, Floats, Indices, digest
from ...economics import Cost
from ...errors import PROBABILITY_TOLERANCE, Faults, count_of, some_of, state_count_fault
from ...horizon.futures import Horizon, resolve_horizon
from ...horizon.supply import Supply, supply_of
from ...network.checks import check_dc_model, check_least_output, supplied_buses
from ...network.edits import without_energy_limits, without_ramps
from ...network.elements import Network
from ...network.outages import Outage
from ...network.service import without_dead_islands
from ...players import resolve_players
from ...projects.catalogue import Flexibility
from ...projects.options import Project, existing_storage, note_idle_reinforcements, with_circuits
from ...projects.sites import find_bus
from ...security import studied_outages
from ..study import PROCESS_BYTES, Study, check_game, read_options, read_settings_and_network, with_lost_load_price
from .scenarios import Hour, HourData, hours_of_the_year, single_hours
from .settings import InvestmentSettings, gives_a_year

MAX_STATES_AS_PARTS = 20_000
MIN_OUTAGES_TO_SCREEN = 10
BYTES_PER_ELEMENT = {"ac": 10_000, "dc": 2_500}
"""What a solver needs for each bus and each branch of each state that it holds."""


@dataclass(frozen=True)
class State:
    """A scenario, with the intact grid or one outage."""

    scenario: int
    outage: Outage | None
    weight: float
    """Its weight in the expected cost."""
    intact: int
    """The state whose dispatch it starts from."""


class Concession(NamedTuple):
    """What a state that no shedding secures gives up instead, in every coalition."""

    state: int
    goes_dark: bool = False
    """Whether the islands that its outage cuts off go dark."""
    generators: tuple[int, ...] = ()
    give_way_mw: tuple[float, ...] = ()
    """How far each of those may run below its least output, beyond what it may in the intact grid."""

    @classmethod
    def of(cls, state: int, goes_dark: bool, generators: Sequence[int], give_way_mw: Sequence[float]) -> "Concession":
        """From stored data."""
        return cls(state, goes_dark, tuple(generators), tuple(give_way_mw))


@dataclass(frozen=True, eq=False)
class InvestmentStudy(Study):
    settings: InvestmentSettings
    _: KW_ONLY
    scenarios: tuple[Hour, ...]
    has_a_year: bool
    """Whether the scenarios are picked from one."""
    concessions: Mapping[int, Concession] = field(default_factory=dict)
    """By state. They are found by solving, so a study is loaded without any."""

    FREE_KEYS: ClassVar[tuple[str, ...]] = (
        *Study.FREE_KEYS,
        "metric",
        "scenarios.table",
        "security.unsecurable",
    )

    def fingerprint(self) -> dict[str, Any]:
        return super().fingerprint() | {"the scenarios": digest([each[1:4] for each in self.scenarios])}

    @lru_cache(maxsize=64)  # noqa: B019 (a process holds few studies)
    def hour(self, scenario: int) -> HourData:
        own = self.scenarios[scenario]
        return HourData.of(self.horizon.futures[own.future], own.step, self.projects)

    @cached_property
    def probability(self) -> Floats:
        """By scenario."""
        return np.array([each.probability for each in self.scenarios])

    @property
    def prices_buses(self) -> bool:
        """Whether any has a price of lost load of its own that counts."""
        return self.settings.objective == "cost" and bool(self.settings.prices.load_curtailment_by_bus)

    def lost_load_prices(self, usual: Floats) -> Floats:
        """By bus, where `usual` is the price of those without their own. That may be a column by state."""
        own = self.settings.prices.load_curtailment_by_bus
        prices = np.repeat(usual, len(self.network.buses), axis=-1)
        prices[..., [self.network.bus_index[bus] for bus in own]] = list(own.values())
        return prices

    @cached_property
    def may_shed(self) -> Flags:
        """By bus, whether it has a load in any scenario."""
        return np.any([self.network.buses.load_mw > 0, *(hour.load_mw > 0 for hour in self._hours_of_a_year)], axis=0)

    @property
    def _hours_of_a_year(self) -> list[HourData]:
        """The rows of [scenarios] change neither the sign of a load nor a generator's limits."""
        return [self.hour(at) for at in range(len(self.scenarios))] if self.has_a_year else []

    @cached_property
    def new_units(self) -> Indices:
        """The projects that are dispatched as the network's generators are. The units are those, and then these."""
        return np.flatnonzero([project.terms.IS_UNIT for project in self.projects])

    @property
    def solved_steps(self) -> int:
        return len(self.scenarios)

    @property
    def unit_count(self) -> int:
        return len(self.network.generators) + len(self.new_units)

    def conceding(self, concessions: Sequence[Concession]) -> "InvestmentStudy":
        added = {each.state: each for each in concessions}
        return replace(self, concessions={**self.concessions, **added}) if added else self

    @cached_property
    def output_range_mw(self) -> Floats:
        """By unit, the most by which its output can differ between an intact state and one after an outage."""
        units, give_way_mw = self.network.generators, np.zeros(len(self.network.generators))
        for each in self.concessions.values():
            if self.states[each.state].outage is None:
                np.maximum.at(give_way_mw, list(each.generators), each.give_way_mw)
        ranges_mw = [units.p_max_mw - units.p_min_mw, *(hour.max_mw - hour.min_mw for hour in self._hours_of_a_year)]
        return np.append(np.max(ranges_mw, axis=0) + give_way_mw, np.full(len(self.new_units), np.inf))

    @cached_property
    def injection_buses(self) -> Indices:
        """Those at which a project gives or takes power."""
        buses = [bus for project in self.projects if project.terms.ACTS_ON == "injection" for bus in project.buses]
        return np.array(buses, dtype=np.int64)

    @property
    def screens_outages(self) -> bool:
        """Screening pays only on a problem of some size."""
        return len(self.outages) >= MIN_OUTAGES_TO_SCREEN

    @cached_property
    def has_priced_options(self) -> bool:
        return any(option.cost.per_h for option in self.options)

    @property
    def states_are_independent(self) -> bool:
        """Only the redispatch limit and the size of an option with a price tie states together."""
        return self.settings.security.redispatch_limit_mw is None and not self.has_priced_options

    def prices_generation(self, *, after_outage: bool) -> bool:
        settings = self.settings
        return settings.objective == "cost" and (settings.security.price_corrective_generation or not after_outage)

    def is_linear(self, *, after_outage: bool) -> bool:
        return self.settings.model == "dc" and not (
            self.prices_generation(after_outage=after_outage) and self._is_curved
        )

    @cached_property
    def _is_curved(self) -> bool:
        return any(curve.degree > 1 for curve in (*self.network.generators.cost, *self.network.dc_lines.cost))

    def memory_bytes(self, *, plain: bool) -> tuple[float, float]:
        """Screening keeps a record of each state, and its master problem starts with the intact states alone."""
        screens, network = self.screens_outages and not plain, self.grid
        together = len(self.scenarios) // (1 if plain else self.max_scenario_groups)
        held_states = together * (1 if screens else 1 + len(self.outages))
        state_bytes = (len(network.buses) + len(network.branches)) * BYTES_PER_ELEMENT[self.settings.model]
        has_limit = self.settings.security.redispatch_limit_mw is not None
        record_bytes = 8 * (1 + len(self.outages)) * (6 + 2 * len(self.projects) + has_limit * self.unit_count)
        worker_bytes = PROCESS_BYTES + held_states * state_bytes + 3 * together * record_bytes
        return worker_bytes, PROCESS_BYTES + len(self.scenarios) * record_bytes

    @property
    def max_scenario_groups(self) -> int:
        """Scenarios share no decision if each has its own intact state, and every option is free and so taken."""
        is_separable = self.settings.security.normal_state == "per-scenario" and not self.has_priced_options
        return len(self.scenarios) if is_separable else 1

    def objective_weight(self, number: int, *, is_usual: bool = False) -> float:
        """Of a state's cost, or of its curtailment. If it `is_usual`, an outage's own weight is passed over."""
        state, settings = self.states[number], self.settings
        if settings.objective == "cost":
            usual = self.scenarios[state.scenario].probability * settings.security.contingency_weight
            return usual if is_usual else state.weight
        is_shared = state.outage is None and settings.security.normal_state == "first-scenario"
        is_weighted = settings.scenario_keys.weigh_curtailment and not is_shared
        return self.scenarios[state.scenario].probability if is_weighted else 1.0

    def outage_of(self, state: int) -> int:
        """Its position among the outages."""
        return (state - len(self.states)) % len(self.outages)

    def outage_name(self, number: int) -> str:
        outage = self.states[number].outage
        return f"the outage of {outage.name}" if outage else "the intact grid"

    def state_name(self, number: int) -> str:
        name, scenario = self.outage_name(number), self.scenarios[self.states[number].scenario]
        return f"{name} in {scenario.name}" if len(self.scenarios) > 1 else name

    @cached_property
    def states(self) -> tuple[State, ...]:
        """The intact states first, then each scenario's outages."""
        security = self.settings.security
        assert security.normal_weight is not None
        probabilities = self.probability.tolist()
        per_scenario = security.normal_state == "per-scenario"
        intact = [
            State(scenario, None, probability * security.normal_weight, scenario)
            for scenario, probability in enumerate(probabilities if per_scenario else [1.0])
        ]
        after_outage = [
            State(scenario, outage, probability * weight, scenario if per_scenario else 0)
            for scenario, probability in enumerate(probabilities)
            for outage, weight in zip(self.outages, self.outage_weights.tolist(), strict=True)
        ]
        return (*intact, *after_outage)


Picker = Callable[[InvestmentStudy, int], list[Hour]]
"""Gives so many of a study's scenarios: those that stress the grid."""


def load_investment(document: dict[str, Any], path: Path, pick: Picker) -> InvestmentStudy:
    faults = Faults()
    settings, network = read_settings_and_network(InvestmentSettings, document, path, faults)
    network, has_a_year = _without_unreached_buses(network, settings, path), gives_a_year(document)
    if has_a_year:
        network = without_energy_limits(without_ramps(network))
    if settings.model == "dc":
        check_dc_model(network, faults)
    options = read_options(settings, network, path, faults)
    if settings.objective != "cost":
        options = tuple(replace(option, cost=Cost()) for option in options)
    existing = (*_existing(network, settings, str(path), faults), *existing_storage(network))
    roster = resolve_players(options, settings.groups, str(path), faults)
    check_game(settings, len(roster), path, faults)
    settings = with_lost_load_price(settings, network, (*options, *existing))
    supply = supply_of(network, settings.profiles, faults if has_a_year else Faults())
    if has_a_year:
        horizon, hours, notes = _year(network, supply, settings, options, path, faults)
    else:
        horizon, hours, notes = _single_hours(network, settings, (*options, *existing), path, faults)
    grid = with_circuits(network, options)
    network, outages, outage_notes = studied_outages(
        network, grid, settings.security, path, faults, options, is_ac=settings.model == "ac"
    )
    is_picked = has_a_year and not settings.hours.steps and len(hours) > settings.hours.count
    if fault := state_count_fault(settings.hours.count if is_picked else len(hours), len(outages)):
        faults.add(f"{path}: {'hours' if has_a_year else 'scenarios'}", fault)
        faults.raise_any()
    study = Study(path.stem, settings, network, (), supply, horizon, outages, options, roster, existing).as_kind(
        InvestmentStudy, scenarios=tuple(hours), has_a_year=has_a_year
    )
    study = _with_normal_weight(study, path, faults)
    _check_prices(study, path, faults)
    for name, cause in study.player_relations.faults(study.players).items() if not faults.found else ():
        faults.add(f"{path}: groups: player '{name}'", cause)
    faults.raise_any()
    if has_a_year:
        played = pick(study, settings.hours.count) if is_picked else hours
        total = sum(each.probability for each in played)
        scaled = (each._replace(probability=each.probability / total if total else 1 / len(played)) for each in played)
        study = replace(study, scenarios=tuple(scaled))
        notes.append(_hours_in_words(study, len(hours) if is_picked else 0))
    notes = [*network.notes, *outage_notes, *_notes(study), *notes, *note_idle_reinforcements(grid, options)]
    return replace(study, notes=tuple(notes))


def _without_unreached_buses(network: Network, settings: InvestmentSettings, path: Path) -> Network:
    """Beside an option table, the network is read with all its buses. Those with no supply, load or project go."""
    if settings.option_table is None or supplied_buses(network).all():
        return network
    buses, sites = (
        network.buses,
        [bus for each in read_options(settings, network, path, Faults()) for bus in each.buses],
    )
    return without_dead_islands(network, [*buses.name[buses.load_mw != 0], *buses.name[sites]])


def _year(
    network: Network,
    supply: Supply,
    settings: InvestmentSettings,
    options: Sequence[Project[Any]],
    path: Path,
    faults: Faults,
) -> tuple[Horizon, list[Hour], list[str]]:
    if {"count", "steps"} <= settings.hours.model_fields_set:
        faults.add(f"{path}: hours", "give either count or steps")
    if settings.security.normal_state == "first-scenario":
        faults.add(f"{path}: security.normal_state", "each hour of a year has its own intact state; remove this")
    horizon, notes = resolve_horizon(network, supply, settings, options, 0, path, faults)
    return horizon, hours_of_the_year(horizon, settings.hours.steps, f"{path}: hours.steps", faults), notes


def _single_hours(
    network: Network, settings: InvestmentSettings, projects: Sequence[Project[Any]], path: Path, faults: Faults
) -> tuple[Horizon, list[Hour], list[str]]:
    of_a_year = [f"profiles.{key}" for key in sorted(settings.profiles.model_fields_set - {"step_h"})]
    for key in (*of_a_year, *sorted(settings.model_fields_set & {"blocks", "hours", "study_years"})):
        faults.add(f"{path}: {key}", "this belongs to a year, and [scenarios] lists single hours; remove either")
    horizon, hours, notes = single_hours(network, settings, projects, path, faults)
    year, is_unweighted = horizon.futures[0].year, "weigh_curtailment" not in settings.scenario_keys.model_fields_set
    heaviest = int(np.argmax([year.load_mw(slice(at, at + 1)).sum() for at in range(len(hours))]))
    [load_mw], when = year.load_mw(slice(heaviest, heaviest + 1)), " in the heaviest scenario" if len(hours) > 1 else ""
    for entry in settings.existing_flexibility:
        load_mw[network.bus_index.get(entry.bus, 0)] -= entry.active_range_mw[0]
    check_least_output(network, load_mw, faults, is_ac=settings.model == "ac", when=when)
    are_unequal = np.ptp([each.probability for each in hours]) > PROBABILITY_TOLERANCE
    if settings.objective == "curtailment" and are_unequal and is_unweighted:
        cause = "their probabilities differ, so say whether these weight the curtailment"
        faults.add(f"{path}: scenarios", f"{cause}: weigh_curtailment = true, or false to sum over all scenarios alike")
    if network.renewables.capacity_mw.any() and "scenarios" not in settings.model_fields_set:
        notes.append("There is no [scenarios] table, so renewable sites offer their full capacity.")
    return horizon, hours, notes


def _with_normal_weight(study: InvestmentStudy, path: Path, faults: Faults) -> InvestmentStudy:
    """With the intact grid's weight filled in, if the study leaves it open."""
    settings, security = study.settings, study.settings.security
    if security.normal_weight is not None:
        return study
    is_open = study.prices_generation(after_outage=True) and "contingency_weight" not in security.model_fields_set
    rest = round(1 - float(study.outage_weights.sum()), 12) if is_open else 1.0
    if rest <= 0:
        faults.add(
            f"{path}: security.contingency_weight",
            f"{len(study.outages):,} outages would together last {1 - rest:g} of the time, which leaves none for the "
            "intact grid. Set this key and normal_weight, or price_corrective_generation = false to count only "
            "what the outages curtail",
        )
    security = security.model_copy(update={"normal_weight": rest})
    return replace(study, settings=settings.model_copy(update={"security": security}))


def _check_prices(study: InvestmentStudy, path: Path, faults: Faults) -> None:
    settings, place, named = study.settings, f"{path}: prices.load_curtailment_by_bus", dict[int, str]()
    for bus in settings.prices.load_curtailment_by_bus:
        if bus not in study.network.bus_index:
            faults.add(place, study.network.no_such_bus(bus))
        elif (first := named.setdefault(study.network.bus_index[bus], bus)) != bus:
            faults.add(place, f"'{first}' and '{bus}' are one bus; give its price once")
    if settings.objective != "cost":
        return
    if settings.prices.co2_per_t and study.network.format == "PyPSA" and not study.has_a_year:
        cause = "a PyPSA network's emissions are read only with its snapshots"
        faults.add(
            f"{path}: prices.co2_per_t", f"{cause}; choose the hour with hours.steps = [{settings.network.hour}]"
        )
    earning = [each.name for each in study.projects if each.terms.can_earn]
    if earning and not settings.security.price_corrective_generation:  # screening takes no outage to cost less than 0
        cause = f"these stores have a negative price, and would earn from each outage: {some_of(earning)}"
        faults.add(f"{path}: security.price_corrective_generation", f"it must be true, since {cause}")


def _hours_in_words(study: InvestmentStudy, picked_from: int) -> str:
    settings, steps = study.settings, count_of(len(study.scenarios), "step")
    which = f"the {steps} of hours.steps" if settings.hours.steps else f"all of the year's {steps}"
    if picked_from:
        which = f"the {steps} of the year's {picked_from:,} that stress the grid most, as hours.count says"
    counted = "Their curtailment is summed."
    if settings.objective == "cost" or settings.scenario_keys.weigh_curtailment:
        counted = "Each value is a mean over these, by the time that each stands for."
    return f"The game is played in {which}: {some_of(each.name for each in study.scenarios)}. {counted}"


def _notes(study: InvestmentStudy) -> list[str]:
    settings, outages, notes = study.settings, study.outages, []
    total = (settings.security.normal_weight or 0.0) + study.outage_weights.sum()
    if outages and study.prices_generation(after_outage=True) and total > 1 + 1e-9:
        notes.append(
            f"The weights of the intact grid and {count_of(len(outages), 'outage')} add up to {total:g}, "
            "not 1: the cost is a weighted sum, not an expectation."
        )
    if settings.objective == "curtailment" and any(outage.weight is not None for outage in outages):
        notes.append("Curtailment is summed over all states alike, so the weights of the outage table are not used.")
    if settings.objective == "curtailment" and settings.prices.load_curtailment_by_bus:
        notes.append('Each MW that is shed counts alike, so prices.load_curtailment_by_bus needs objective = "cost".')
    if shifting := [each.name for each in study.projects if each.terms.memory_h or each.terms.cycle_steps > 1]:
        notes.append(
            f"These give or take for one step in each state, and never have to make it up: {some_of(shifting)}. "
            "An appraisal says what they save over a year."
        )
    emits = study.supply.co2_t_per_mwh.any() or any(each.terms.emits for each in study.options)
    if settings.objective == "cost" and any(each.co2_per_t for each in study.horizon.futures) and not emits:
        notes.append("CO2 has a price, but no generator has a co2_t_per_mwh.")
    return notes


def _existing(network: Network, settings: InvestmentSettings, file: str, faults: Faults) -> list[Project[Any]]:
    """The projects that every coalition has."""
    return [
        Project(
            f"the flexibility at bus {entry.bus}",
            Flexibility.model_construct(max_mw=entry.capacity_mw, **entry.model_dump(exclude={"bus", "capacity_mw"})),
            (find_bus(network, entry.bus, f"{file}: existing_flexibility: bus", faults),),
        )
        for entry in settings.existing_flexibility
    ]


class StudyPart(NamedTuple):
    name: str
    weight: float
    states: tuple[int, ...]


class Split(NamedTuple):
    """Plain data, which is stored with a game's solves. The default is the whole study as one part."""

    scenario_groups: int = 1
    skipped_outages: Sequence[int] = ()
    unmet_limits: Sequence[str] = ()
    """For each of those, why it cannot be secured."""
    apart: Sequence[Sequence[int]] = ()
    """Sets of states that leave their scenario group, each to be a part of its own."""
    tie_break: str = ""
    """The tie-break metric, a secondary objective: "worst-bus", "worst-state" or none."""
    concessions: Sequence[Sequence[Any]] = ()
    """The fields of each `Concession`."""


def parts_of(study: InvestmentStudy, split: Split) -> list[StudyPart]:
    skipped = {id(study.outages[at]) for at in split.skipped_outages}
    scenario = np.array([-1 if id(state.outage) in skipped else state.scenario for state in study.states])
    scenario[[state for states in split.apart for state in states]] = -1
    order, parts, is_cost = np.argsort(scenario, kind="stable"), [], study.settings.objective == "cost"
    firsts = np.searchsorted(scenario[order], np.arange(len(study.scenarios) + 1))
    for group in np.array_split(np.arange(len(study.scenarios)), split.scenario_groups):
        name = f"scenarios {group[0] + 1} to {group[-1] + 1}" if len(group) > 1 else study.scenarios[group[0]].name
        if split.apart:
            name = f"the other states of {name}" if split.scenario_groups > 1 else "the other states"
        weight = study.probability[group].sum() if is_cost and split.scenario_groups > 1 else 1.0
        if states := np.sort(order[firsts[group[0]] : firsts[group[-1] + 1]]).tolist():
            parts.append(StudyPart(name, float(weight) or 1.0, tuple(states)))
    for own in split.apart:
        name = study.state_name(own[0]) + (f" and {len(own) - 1} more" if len(own) > 1 else "")
        weight = sum(study.states[state].weight for state in own) if is_cost else 1.0
        parts.append(StudyPart(name, weight or 1.0, tuple(own)))
    return parts
