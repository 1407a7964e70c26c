"""An investment study, resolved against its network: options, scenarios, outages and the states they make."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...arrays import Floats, Indices, digest
from ...economics import Cost, default_lost_load_price
from ...errors import PROBABILITY_TOLERANCE, Faults, count_of, state_count_fault
from ...horizon.supply import supply_of
from ...network.checks import check_dc_model, check_least_output
from ...network.elements import Network
from ...network.outages import Outage, TabledOutages, resolve_outages
from ...players import resolve_players
from ...projects.catalogue import DcLine, Flexibility
from ...projects.options import Project, note_idle_reinforcements, with_circuits
from ...projects.sites import find_bus
from ...readers.outage_table import read_outage_table
from ..study import PROCESS_BYTES, Study, check_game, read_options, read_settings_and_network
from .scenario_table import Scenarios, resolve_scenarios, unused_notes
from .settings import InvestmentSettings, SecuritySettings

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
    scenarios: Scenarios
    concessions: Mapping[int, Concession] = field(default_factory=dict)
    """By state. They are found by solving, so a study is loaded without any."""

    FREE_KEYS: ClassVar[tuple[str, ...]] = (
        *Study.FREE_KEYS,
        "metric",
        "scenarios.table",
        "security.unsecurable",
    )

    def fingerprint(self) -> dict[str, Any]:
        columns = dict(vars(self.scenarios)) if self.settings.scenarios.table else {}
        columns |= {f"profile {name}": each for name, each in columns.pop("profile_factor", {}).items()}
        return super().fingerprint() | {
            f"the scenarios' {name}": digest(each.tolist()) for name, each in columns.items()
        }

    def conceding(self, concessions: Sequence[Concession]) -> "InvestmentStudy":
        added = {each.state: each for each in concessions}
        return replace(self, concessions={**self.concessions, **added}) if added else self

    @cached_property
    def output_range_mw(self) -> Floats:
        """By generator, the most by which its output can differ between an intact state and one after an outage."""
        units, give_way_mw = self.network.generators, np.zeros(len(self.network.generators))
        for each in self.concessions.values():
            if self.states[each.state].outage is None:
                np.maximum.at(give_way_mw, list(each.generators), each.give_way_mw)
        return units.p_max_mw - units.p_min_mw + give_way_mw

    @cached_property
    def injection_buses(self) -> Indices:
        """Those at which a project gives or takes power."""
        buses = [bus for project in self.projects if project.terms.ACTS_ON == "injection" for bus in project.buses]
        return np.array(buses, dtype=np.int64)

    @property
    def lost_load_price(self) -> float:
        assert self.settings.prices.load_curtailment is not None
        return self.settings.prices.load_curtailment

    @property
    def screens_outages(self) -> bool:
        """Screening pays only on a problem of some size."""
        return len(self.outages) >= MIN_OUTAGES_TO_SCREEN

    @cached_property
    def has_priced_options(self) -> bool:
        return any(option.cost.per_h for option in self.options)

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
        record_bytes = 8 * (1 + len(self.outages)) * (6 + 2 * len(self.projects) + has_limit * len(network.generators))
        worker_bytes = PROCESS_BYTES + held_states * state_bytes + 3 * together * record_bytes
        return worker_bytes, PROCESS_BYTES + len(self.scenarios) * record_bytes

    @property
    def max_scenario_groups(self) -> int:
        """Scenarios share no decision if each has its own intact state, and every option is free and so taken."""
        is_separable = self.settings.security.normal_state == "per-scenario" and not self.has_priced_options
        return len(self.scenarios) if is_separable else 1

    def objective_weight(self, number: int) -> float:
        """Of a state's cost, or of its curtailment."""
        state, settings = self.states[number], self.settings
        if settings.objective == "cost":
            return state.weight
        is_shared = state.outage is None and settings.security.normal_state == "first-scenario"
        is_weighted = settings.scenarios.weigh_curtailment and not is_shared
        return float(self.scenarios.probability[state.scenario]) if is_weighted else 1.0

    def outage_of(self, state: int) -> int:
        """Its position among the outages."""
        return (state - len(self.states)) % len(self.outages)

    @cached_property
    def states(self) -> tuple[State, ...]:
        """The intact states first, then each scenario's outages."""
        security = self.settings.security
        assert security.normal_weight is not None
        probabilities = self.horizon.probability.tolist()
        per_scenario = security.normal_state == "per-scenario"
        intact = [
            State(scenario, None, probability * security.normal_weight, scenario)
            for scenario, probability in enumerate(probabilities if per_scenario else [1.0])
        ]
        after_outage = [
            State(scenario, outage, probability * _weight(outage, security), scenario if per_scenario else 0)
            for scenario, probability in enumerate(probabilities)
            for outage in self.outages
        ]
        return (*intact, *after_outage)


def _weight(outage: Outage, security: SecuritySettings) -> float:
    return security.contingency_weight if outage.weight is None else outage.weight


def load_investment(document: dict[str, Any], path: Path) -> InvestmentStudy:
    faults = Faults()
    settings, network = read_settings_and_network(InvestmentSettings, document, path, faults)
    if settings.model == "dc":
        check_dc_model(network, faults)
    options = read_options(settings, network, path, faults)
    if settings.objective != "cost":
        options = tuple(replace(option, cost=Cost()) for option in options)
    projects = (*options, *_existing(network, settings, str(path), faults))
    roster = resolve_players(options, settings.groups, str(path), faults)
    check_game(settings, len(roster), path, faults)
    scenarios = resolve_scenarios(network, settings.scenarios, path, faults)
    heaviest = int(np.argmax(scenarios.load_factor * network.buses.load_mw.sum()))
    load_mw = scenarios.load_factor_by_bus(network, heaviest) * network.buses.load_mw
    for project in projects[len(options) :]:
        load_mw[project.buses[0]] += project.terms.size
    when = " in the heaviest scenario" if len(scenarios) > 1 else ""
    check_least_output(network, load_mw, faults, is_ac=settings.model == "ac", when=when)
    security, grid, tabled = settings.security, with_circuits(network, options), TabledOutages()
    links = [option.name for option in options if isinstance(option.terms, DcLine)]
    with faults.collecting():
        tabled = read_outage_table(security.outage_table, grid, path, links, is_ac=settings.model == "ac")
    outages, notes = resolve_outages(
        network, security, str(path), faults, tabled=tabled.outages, grown=grid, new_dc_lines=links
    )
    if fault := state_count_fault(len(scenarios), len(outages)):
        faults.add(f"{path}: scenarios", fault)
        faults.raise_any()
    settings = _with_defaults(settings, network, projects, outages, str(path), faults)
    if settings.objective == "cost":
        total = (settings.security.normal_weight or 0.0) + sum(_weight(outage, security) for outage in outages)
        if outages and security.price_corrective_generation and total > 1 + 1e-9:
            notes.append(
                f"The weights of the intact grid and {count_of(len(outages), 'outage')} add up to {total:g}, "
                "not 1: the cost is a weighted sum, not an expectation."
            )
    elif np.ptp(scenarios.probability) > PROBABILITY_TOLERANCE and (
        "weigh_curtailment" not in settings.scenarios.model_fields_set
    ):
        cause = "their probabilities differ, so say whether these weight the curtailment"
        faults.add(f"{path}: scenarios", f"{cause}: weigh_curtailment = true, or false to sum over all scenarios alike")
    if settings.objective == "curtailment" and any(outage.weight is not None for outage in outages):
        notes.append("Curtailment is summed over all states alike, so the weights of the outage table are not used.")
    if not outages and security.contingencies == "from-case":
        notes.append('No outage is studied, as the case lists none; security.contingencies = "n-1" takes every branch.')
    if len(network.renewables) and "scenarios" not in document and network.renewables.capacity_mw.any():
        notes.append("There is no [scenarios] table, so renewable sites offer their full capacity.")
    notes += [*unused_notes(network, scenarios), *tabled.notes, *note_idle_reinforcements(grid, options)]
    faults.raise_any()
    return InvestmentStudy(
        path.stem,
        settings,
        tabled.recorded_in(network),
        (*network.notes, *notes),
        supply_of(network, settings.profiles, Faults()),
        scenarios.horizon(network),
        outages,
        options,
        roster,
        projects[len(options) :],
        scenarios=scenarios,
    )


def _with_defaults(
    settings: InvestmentSettings,
    network: Network,
    projects: Sequence[Project[Any]],
    outages: Sequence[Outage],
    file: str,
    faults: Faults,
) -> InvestmentSettings:
    """With the price of lost load and the intact grid's weight filled in, where the study leaves them open."""
    security, prices = settings.security, settings.prices
    if prices.load_curtailment is None:
        activation = [project.terms.activation_cost for project in projects if isinstance(project.terms, Flexibility)]
        prices = prices.model_copy(update={"load_curtailment": default_lost_load_price(network, activation)})
    if security.normal_weight is None:
        is_priced = settings.objective == "cost" and security.price_corrective_generation
        is_open = is_priced and "contingency_weight" not in security.model_fields_set
        rest = round(1 - sum(_weight(outage, security) for outage in outages), 12) if is_open else 1.0
        if rest <= 0:
            faults.add(
                f"{file}: security.contingency_weight",
                f"{len(outages):,} outages would together last {1 - rest:g} of the time, which leaves none for the "
                "intact grid. Set this key and normal_weight, or price_corrective_generation = false to count only "
                "what the outages curtail",
            )
        security = security.model_copy(update={"normal_weight": rest})
    return settings.model_copy(update={"security": security, "prices": prices})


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
