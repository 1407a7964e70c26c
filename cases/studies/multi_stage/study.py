"""A multi-stage study, resolved against its network."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ...arrays import Flags, Floats, Indices, digest
from ...economics import Cost
from ...horizon.profiles import HOURS_A_YEAR
from ...projects.candidates import Candidates
from ...projects.catalogue import PhaseShifter
from ...projects.options import Project
from ..plan_study import PlanStudy
from ..study import table_digests
from .schedule import Schedule, merit_order
from .settings import MultiStageSettings, Portfolio

CURTAILMENT_OVER_MEAN_PRICE = 5


@dataclass(frozen=True, eq=False)
class MultiStageStudy(PlanStudy):
    """Its assets, as the roster counts them, are the candidates, the sites of phase shifters, and redispatch."""

    settings: MultiStageSettings
    candidates: Candidates
    shifter_sites: tuple[tuple[int, ...], ...]
    """Each is the branches of a corridor."""
    given_schedule_mw: Floats | None

    FREE_KEYS: ClassVar[tuple[str, ...]] = (
        *PlanStudy.FREE_KEYS,
        *("portfolios", "myopic", "stop_after", "candidates.table", "schedule.table"),
    )

    def fingerprint(self) -> dict[str, Any]:
        found = super().fingerprint() | table_digests("the candidates", self.candidates)
        return found | (
            {} if self.given_schedule_mw is None else {"the schedule": digest(self.given_schedule_mw.tobytes())}
        )

    @property
    def years(self) -> list[int]:
        return [stage.year for stage in self.settings.stages]

    @property
    def portfolios(self) -> list[Portfolio]:
        """With the widest last."""
        every: list[Portfolio] = ["circuits", "redispatch", "phase-shifters", "both"]
        return [
            each
            for each in every
            if each in (self.settings.portfolios or every[: 4 if self.settings.phase_shifters else 2])
        ]

    @property
    def clustered_stage(self) -> int:
        year = self.settings.snapshots.year
        return (len(self.years) - 1) // 2 if year is None else self.years.index(year)

    @property
    def given_snapshots(self) -> tuple[list[int], list[float]] | None:
        """Steps from 0 and their hours a year, unless they must be found by clustering."""
        wanted = self.settings.snapshots
        if steps := [step - 1 for step in wanted.steps]:
            return steps, wanted.weights_h or [HOURS_A_YEAR / len(steps)] * len(steps)
        count = self.time.profiles.steps
        return (list(range(count)), self.time.weight_h().tolist()) if count <= wanted.count else None

    @cached_property
    def shifters(self) -> list[Project[PhaseShifter]]:
        """Each circuit of a site needs its own, and they move as one."""
        if (keys := self.settings.phase_shifters) is None:
            return []
        network, rating_mva = self.network, self.network.branches.rating_mva
        costs = [
            self.cost_of(np.sum(keys.cost + keys.cost_per_mw * rating_mva[list(site)])) for site in self.shifter_sites
        ]
        return [
            Project(f"PS {network.corridor_name(site[0])}", keys, tuple(network.ends_of(site[0])), site, cost)
            for site, cost in zip(self.shifter_sites, costs, strict=True)
        ]

    def cost_of(self, capital: float) -> Cost:
        return Cost(capital, self.settings.upkeep_share * capital)

    def curtailment_price(self, stage: int) -> float:
        given = self.settings.prices.renewable_curtailment
        own = self.time.systems[stage].price_per_mwh
        prices = np.where(np.isnan(own), self.supply.price_per_mwh, own)[~self.supply.is_renewable]
        return CURTAILMENT_OVER_MEAN_PRICE * float(prices.sum()) / max(len(prices), 1) if given is None else given

    def assets_of(self, portfolio: Portfolio) -> Flags:
        counts = len(self.candidates), len(self.shifter_sites), 1
        return np.repeat([True, portfolio in ("phase-shifters", "both"), portfolio in ("redispatch", "both")], counts)

    def own_use_mw(self) -> float:
        """What shunts and DC lines take."""
        lines = self.network.dc_lines
        return float(self.network.buses.shunt_mw.sum() + np.sum(lines.loss_mw + lines.loss_share * lines.p_mw))

    def schedule(self, stage: int, steps: Indices) -> Schedule:
        units, supply, exits = self.time.units(stage, steps), self.supply, self.settings.schedule.export_buses
        load_mw, available_mw = self.time.load_mw(stage, steps), units.max_mw
        demand_mw = load_mw.sum(axis=1) + self.own_use_mw()
        if self.given_schedule_mw is not None:
            output_mw, export_mw = self.given_schedule_mw[stage, steps, :-1], self.given_schedule_mw[stage, steps, -1]
        elif self.settings.schedule.source == "network":
            output_mw, export_mw = available_mw.copy(), np.zeros(len(steps))
            output_mw[:, ~supply.is_renewable] = np.pad(
                self.network.generators.p_mw, (0, len(self.network.renewables))
            )[~supply.is_renewable]
        else:
            output_mw = merit_order(demand_mw, units, supply.is_renewable, exports=bool(exits))
            export_mw = np.maximum(output_mw.sum(axis=1) - demand_mw, 0.0)
        for bus in exits:
            load_mw[:, self.network.bus_index[bus]] += export_mw / len(exits)
        return Schedule(load_mw, units.min_mw, available_mw, output_mw, export_mw)
