"""The LP of a block without its branches: units, shed load, DC lines, and the projects that have setpoints."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ....cases.arrays import Flags, Floats
from ....cases.network.elements import Generators
from ....cases.studies.appraisal.study import AppraisalStudy
from ...backends.engine import Engine
from ...conditions import States
from ...modelling.linear_form import linear_form
from ...modelling.program import ABSENT, Program
from ...network.dc_states import place_injection, place_shedding
from ...network.grid import Terminals, place_buses_alone
from ...operation.preventive.layout import Layout, Offers
from ...projects.equations import Setpoints
from ...projects.portfolio import Portfolio
from .hours import Hours

MAX_KEPT_COLUMNS = 200_000


class Schedule(NamedTuple):
    """What a dispatch does, by step."""

    output_mw: Floats
    shed_mw: Floats
    link_mw: Floats
    setpoints: Setpoints


class BlockModel:
    """It serves every block with the same steps and weights, and with the same load where demand can be shifted."""

    def __init__(self, study: AppraisalStudy, hours: Hours, engine: Engine) -> None:
        grid, self._program, steps = study.grid, (program := Program()), len(hours.load_mw)
        self._base_mva = grid.base_mva
        self.devices = np.flatnonzero([each.terms.ACTS_ON in ("injection", "angle") for each in study.projects])
        """Their positions among the projects. The network's own stores come last."""
        self.existing = np.flatnonzero(self.devices >= len(study.options))
        states = States.passive_dc(grid, hours.load_mw, np.inf, hours=hours.weight_h, step_h=hours.step_h)
        self.portfolio = Portfolio([study.projects[at] for at in self.devices], states)
        self._size = program.variables(self.devices.shape, 0.0, 1.0)
        controls = self.portfolio.place_on_branches(program, self._size, is_open=False)
        unloaded = replace(grid.buses, load_mw=np.zeros(len(grid.buses)))
        buses = place_buses_alone(program, replace(grid, buses=unloaded, generators=Generators.of()), steps)
        output = place_injection(program, buses.p_balance[:, study.supply.bus], 0.0, 0 * hours.available_mw, 0.0)
        has_load = np.any([future.year.system.load_mw for future in study.futures], axis=0)
        shed = place_shedding(program, buses.p_balance, np.tile(has_load * 1.0, (steps, 1)), 0.0)
        self.portfolio.place_at_buses(program, self._size, Terminals.active(buses.p_balance, shed), is_open=False)
        steer = np.broadcast_to(controls.steer, (steps, len(grid.branches)))
        self.layout = Layout(program, linear_form(program, engine.compiled(program).functions), buses, steer)
        self._offers_of_devices = lru_cache(maxsize=MAX_KEPT_COLUMNS // program.column_count)(self._device_offers)
        self.loaded = np.flatnonzero(shed[0] != ABSENT)
        self.output, self.shed, self._links, self._inflow = (
            self.layout.position(each)
            for each in (
                output[0],
                shed[0, self.loaded],
                buses.dc_line[0][0],
                self.portfolio.columns["inflow"][0, self.existing],
            )
        )

    def offers(self, hours: Hours, is_built: Flags) -> Offers:
        offers = Offers(*(each.copy() for each in self._offers_of_devices(is_built[self.devices].tobytes())))
        base_mva, load_mw = self._base_mva, hours.load_mw[:, self.loaded]
        for columns, least_mw, most_mw, price in (
            (self.output, hours.min_mw, hours.available_mw, hours.price),
            (self.shed, np.minimum(load_mw, 0), np.maximum(load_mw, 0), hours.shed_price[:, self.loaded]),
            (self._links, hours.link_min_mw, hours.link_max_mw, hours.link_price),
            (self._inflow, 0.0, hours.inflow_mw, 0.0),
        ):
            offers.lower[:, columns], offers.upper[:, columns] = least_mw / base_mva, most_mw / base_mva
            offers.cost[:, columns] = price * (hours.weight_h * base_mva)
        offers.demand[:] += hours.load_mw / base_mva
        return offers

    def _device_offers(self, built: bytes) -> Offers:
        bounds, size = self._program.bounds(), np.frombuffer(built, dtype=bool) * 1.0
        bounds.fix(self._size, size)
        self.portfolio.fix_sizes(bounds, size, np.ones(len(size), dtype=bool))
        return self.layout.offers(bounds.lower, bounds.upper)

    def schedule(self, x: Floats) -> Schedule:
        in_mw, shed_mw = x * self._base_mva, np.zeros((len(x), self.layout.injection.shape[0]))
        shed_mw[:, self.loaded] = in_mw[:, self.shed]
        setpoints = self.portfolio.setpoints(self.layout.in_program(x))
        return Schedule(in_mw[:, self.output], shed_mw, in_mw[:, self._links], setpoints)

    def gains(self, reduced_costs: Floats, own_duals: Floats) -> Floats:
        """By device, what it would save at these shadow prices."""
        return self.portfolio.gains(self.layout.reduced_costs(reduced_costs, own_duals), self._size)
