"""The network's own stores in one block of a plan. They keep their schedule after an outage."""

from dataclasses import replace

import numpy as np

from ...cases.arrays import Floats, Indices
from ...cases.network.elements import DcLines
from ...cases.projects.options import existing_storage
from ...cases.studies.plan_time import PlanTime
from ..checks.violation import outside
from ..conditions import States
from ..modelling.program import ABSENT, Program
from ..network.grid import Terminals
from ..projects.equations import Effects
from ..projects.portfolio import Portfolio


class OwnStores:
    def __init__(self, program: Program, time: PlanTime, block: int, balance: Indices, weight: float = 1.0) -> None:
        """A year's cost counts `weight` times. Further leading axes of `balance` are states that share the schedule."""
        year, rows = time.year, time.blocks[block].rows
        network, stores, none = year.network, year.network.storage, np.zeros(balance.shape[-2:])
        lengths = {"hours": weight * time.weight_h(block)[:, None], "step_h": year.step_h(rows)[:, None]}
        states = States.passive_dc(replace(network, dc_lines=DcLines.of()), none, np.inf, **lengths)
        self._portfolio = Portfolio(existing_storage(network), states)
        terminals = Terminals.active(balance, np.full(none.shape, ABSENT))
        self._portfolio.place_at_buses(program, np.full(len(stores), ABSENT), terminals, is_open=False)
        min_mwh, max_mwh = (
            year.own("min_level_mwh", stores.name, rows, 0.0),
            year.own("max_level_mwh", stores.name, rows, stores.energy_mwh),
        )
        self._limits_pu = {
            "inflow": (np.zeros(min_mwh.shape), year.inflow_mw(rows) / network.base_mva),
            "energy": (min_mwh / network.base_mva, max_mwh / network.base_mva),
        }
        for name, limits in self._limits_pu.items():
            program.set_bounds(self._portfolio.columns[name], *limits)
        self.energy = self._portfolio.columns["energy"]

    def check(self, values: Floats) -> Effects:
        setpoints = self._portfolio.setpoints(values)
        effects = self._portfolio.check(np.ones(self.energy.shape[1]), setpoints)
        for name, limits in self._limits_pu.items():
            effects.excess_pu[f"a store's {name}"] = outside(setpoints[name], *limits)
        return effects
