"""An investment study, resolved against its network: options, scenarios, outages and the states they make."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...digests import digest
from ...errors import Faults, count_of
from ...limits import LARGEST_LIKELY_FACTOR, MAX_STATES
from ...network.checks import check_dc_model
from ...network.outages import Outage, resolve_outages
from ...projects.project import Project
from ..study import Study, read_settings_and_network
from .options import Option, Player, resolve_existing, resolve_options, resolve_players
from .scenario_table import Scenarios, resolve_scenarios
from .settings import InvestmentSettings

MIN_OUTAGES_TO_SCREEN = 10


@dataclass(frozen=True)
class State:
    """A scenario, with the intact grid or one outage."""

    scenario: int
    outage: Outage | None
    weight: float
    """Its weight in the expected cost."""
    intact: int
    """The state whose dispatch it starts from."""


class StudyPart(NamedTuple):
    """States that share no decision with the others."""

    name: str
    weight: float
    states: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class InvestmentStudy(Study):
    settings: InvestmentSettings
    options: tuple[Option, ...]
    projects: tuple[Project[Any], ...]
    """The options, and then the projects that every coalition has."""
    scenarios: Scenarios
    outages: tuple[Outage, ...]
    roster: tuple[Player, ...]

    FREE_KEYS: ClassVar[tuple[str, ...]] = (*Study.FREE_KEYS, "metric", "scenarios.table")

    def fingerprint(self) -> dict[str, Any]:
        columns = vars(self.scenarios) if self.settings.scenarios.table else {}
        return super().fingerprint() | {
            f"the scenarios' {name}": digest(each.tolist()) for name, each in columns.items()
        }

    @property
    def players(self) -> tuple[str, ...]:
        return tuple(player.name for player in self.roster)

    @property
    def player_of_option(self) -> list[int]:
        player_of = {option: at for at, player in enumerate(self.roster) for option in player.options}
        return [player_of[option] for option in range(len(self.options))]

    @property
    def screens_outages(self) -> bool:
        """Screening is exact only if a secure outage state costs nothing, and pays only on a problem of some size."""
        is_exact = self.settings.objective == "curtailment" or not self.settings.security.price_corrective_generation
        return is_exact and len(self.outages) >= MIN_OUTAGES_TO_SCREEN

    @property
    def max_part_count(self) -> int:
        """Scenarios share no decision if each has its own intact state, and every option is free and so taken."""
        has_price = any(option.cost.per_h for option in self.options)
        return len(self.scenarios) if self.settings.security.normal_state == "per-scenario" and not has_price else 1

    def parts(self, count: int) -> list[StudyPart]:
        """The states in `count` parts, each of one or more scenarios."""
        scenario, parts = np.array([state.scenario for state in self.states]), []
        for first, *others in np.array_split(np.arange(len(self.scenarios)), count):
            states = np.flatnonzero((scenario >= first) & (scenario <= first + len(others)))
            name = f"scenarios {first + 1} to {others[-1] + 1}" if others else f"scenario {first + 1}"
            weight = self.time.periods.probability[[first, *others]].sum() if self.settings.objective == "cost" else 1.0
            parts.append(StudyPart(name, float(weight) if count > 1 and weight else 1.0, tuple(states.tolist())))
        return parts

    @cached_property
    def states(self) -> tuple[State, ...]:
        """The intact states first, then each scenario's outages."""
        security = self.settings.security
        probabilities = self.time.periods.probability.tolist()
        per_scenario = security.normal_state == "per-scenario"
        intact = [
            State(scenario, None, probability * security.normal_weight, scenario)
            for scenario, probability in enumerate(probabilities if per_scenario else [1.0])
        ]
        after_outage = [
            State(scenario, outage, probability * (security.contingency_weight or 0.0), scenario if per_scenario else 0)
            for scenario, probability in enumerate(probabilities)
            for outage in self.outages
        ]
        return (*intact, *after_outage)


def load_investment(document: dict[str, Any], path: Path) -> InvestmentStudy:
    faults = Faults()
    settings, network = read_settings_and_network(InvestmentSettings, document, path, faults)
    if settings.model == "dc":
        check_dc_model(network, faults)
    if not document.get("options"):
        faults.add(f"{path}: options", "the study has no option; add an [[options]] table")
    options = resolve_options(network, settings, str(path), faults)
    projects = (*options, *resolve_existing(network, settings, str(path), faults))
    roster = resolve_players(options, settings.groups, str(path), faults)
    if fault := settings.game.fault_with(len(roster)):
        faults.add(f"{path}: game", fault)
    scenarios = resolve_scenarios(network, settings.scenarios, path, faults)
    security = settings.security
    lost_generators = (
        network.generators.name.tolist() if security.generator_outages == "all" else security.generator_outages
    )
    outages, notes = resolve_outages(network, security, str(path), faults, lost_generators)
    if (state_count := len(scenarios) * (1 + len(outages))) > MAX_STATES:
        cause = f"{len(scenarios):,} scenarios and {len(outages):,} outages make {state_count:,} states"
        faults.add(f"{path}: scenarios", f"{cause}, and the limit is {MAX_STATES:,}; use fewer of either")
    if settings.objective == "cost" and outages:
        if security.price_corrective_generation:
            notes.append(
                "Generation is priced in every state, so outages cannot be screened: each solve holds them all."
            )
        if security.contingency_weight is None:
            faults.add(f"{path}: security.contingency_weight", "a cost study needs the weight of each outage, as 0.05")
        elif (total := security.normal_weight + len(outages) * security.contingency_weight) > 1 + 1e-9:
            notes.append(
                f"The weights of the intact grid and {count_of(len(outages), 'outage')} add up to {total:g}, "
                "not 1: the cost is a weighted sum, not an expectation."
            )
    if not outages and security.contingencies == "from-case":
        notes.append('No outage is studied, as the case lists none; security.contingencies = "n-1" takes every branch.')
    if len(network.renewables) and "scenarios" not in document and network.renewables.capacity_mw.any():
        notes.append("There is no [scenarios] table, so renewable sites offer their full capacity.")
    if (largest := scenarios.renewable_factor.max(initial=0.0)) > 1:
        notes.append(
            f"A renewable factor of {largest:g} gives more than a site's capacity. Factors are not percentages."
        )
    if (largest := scenarios.load_factor.max()) > LARGEST_LIKELY_FACTOR:
        notes.append(f"A scenario has {largest:g} times the load. Factors are not percentages.")
    unrated = np.isinf(network.branches.rating_mva)
    if idle := [
        each.name
        for each in options
        if each.terms.ACTS_ON == "rating" and each.branches and unrated[list(each.branches)].all()
    ]:
        notes.append(
            f"These options reinforce corridors that have no rating, and so are worth nothing: {', '.join(idle)}."
        )
    faults.raise_any()
    return InvestmentStudy(
        path.stem,
        settings,
        network,
        (*network.notes, *notes),
        scenarios.time_axis(network),
        options,
        projects,
        scenarios,
        outages,
        roster,
    )
