"""A microgrid's own problem: an LP that minimises its bill, less what it is paid for flexibility."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....cases.arrays import Floats, Indices
from ....cases.studies.tso_dso.settings import Product
from ....cases.studies.tso_dso.study import TsoDsoStudy
from ...backends.highs import LinearModel, LinearSolution
from ...modelling import links
from ...modelling.assembly import LinearForm, linear_form
from ...modelling.program import Program
from . import distribution

KW_PER_MW = 1000.0
COST_UNIT = 1e-3
"""Of a day's bill. It makes HiGHS's tolerance on reduced costs much finer than any that matters here."""
TIE = 1e-8
"""A reduced cost below this is a tie, which the leader may settle."""


@dataclass(frozen=True)
class Columns:
    every: Indices
    imported: Indices
    exported: Indices
    level: Indices
    """At the start of each step, and at the day's end."""
    charging: Indices
    """By step and sample."""
    discharging: Indices


@dataclass(frozen=True, eq=False)
class Follower:
    study: TsoDsoStudy
    index: int
    product: Product | None = None
    baseline_kw: Floats | None = None
    """Its net import when nobody pays for flexibility."""

    def place(self, program: Program) -> Columns:
        """Without costs. The columns come in the same order in any program."""
        microgrid, first = self.study.day.microgrids[self.index], program.column_count
        battery, steps = microgrid.battery, len(microgrid.net_load_kw)
        assert battery is not None
        max_import, min_export = self._baseline_limits_kw
        imported, exported = program.variables((steps,), 0.0, max_import), program.variables((steps,), min_export)
        least, most = np.full(steps + 1, battery.least_level), np.full(steps + 1, battery.most_level)
        least[[0, -1]] = most[[0, -1]] = battery.start_level
        level = program.variables((steps + 1,), least, most)
        rows = program.place(
            distribution.microgrid_step,
            imported=imported,
            exported=exported,
            level=level[:-1],
            next_level=level[1:],
            net_load=microgrid.net_load_kw,
        )
        weights = []
        for samples, sign in ((battery.charging, 1.0), (battery.discharging, -1.0)):
            weights.append(program.variables((steps, len(samples)), 0.0))
            program.place(
                distribution.battery_sample,
                weight=weights[-1],
                grid_power=sign * samples[:, 1],
                level_gain=sign * samples[:, 2] * self.study.time.step_h / battery.capacity_kwh,
                sample_level=samples[:, 0],
                drawn=rows["balance"][:, None],
                stored=rows["energy"][:, None],
                level=rows["mixed_level"][:, None],
                share=program.place(links.bounded_sum, lower=1.0, upper=1.0, constant=np.zeros((steps, 1)))["sum"],
            )
        return Columns(np.arange(first, program.column_count), imported, exported, level, *weights)

    @cached_property
    def alone(self) -> tuple[Columns, LinearForm]:
        program = Program()
        return self.place(program), linear_form(program)

    @cached_property
    def bill(self) -> Floats:
        """By column, for a day."""
        (columns, form), prices = self.alone, self.study.settings.prices
        spot, mwh = self.study.day.microgrids[self.index].spot_per_mwh, self.study.time.step_h / KW_PER_MW
        bill = np.zeros(len(form.cost))
        bill[columns.imported] = mwh * (spot + prices.import_tariff)
        bill[columns.exported] = -mwh * (spot + prices.export_bonus)
        return bill

    @cached_property
    def flexibility(self) -> tuple[Floats, Floats]:
        """The MWh that each price pays for are `constant - rates @ columns`: the constants, and the rates by price."""
        (columns, form), window = self.alone, self.study.is_in_window
        mwh, (max_import, min_export) = self.study.time.step_h / KW_PER_MW, self._baseline_limits_kw
        rates = np.zeros((2, len(form.cost)))
        rates[0, columns.imported[window]], rates[1, columns.exported[window]] = mwh, -mwh
        if self.product == "capacity":
            return np.array([mwh * window.sum() * self.study.day.microgrids[self.index].capacity_limit_kw]), rates[:1]
        if self.product is None:
            return np.zeros(1), 0 * rates[:1]
        constants = mwh * np.array([max_import[window].sum(), -min_export[window].sum()])
        if self.study.settings.flexibility.baseline_prices == "two":
            return constants, rates
        return constants.sum(keepdims=True), rates.sum(axis=0, keepdims=True)

    @cached_property
    def reach(self) -> Floats:
        """A finite upper bound for each column, which some optimum keeps at any price."""
        (columns, form), microgrid = self.alone, self.study.day.microgrids[self.index]
        assert microgrid.battery is not None
        max_kw = max(microgrid.battery.charging[:, 1].max(), microgrid.battery.discharging[:, 1].max())
        reach = np.ones(len(form.cost))
        reach[columns.imported] = reach[columns.exported] = 2 * (np.abs(microgrid.net_load_kw) + max_kw)
        return np.minimum(reach, form.upper)

    def model(self) -> LinearModel:
        return LinearModel(self.alone[1], COST_UNIT)

    def answer(self, model: LinearModel, prices: Floats) -> LinearSolution:
        """Its objective leaves out the constant part of the payment."""
        model.set_costs(self.bill + prices @ self.flexibility[1])
        return model.solve()

    def optimal_face(self, solution: LinearSolution) -> tuple[Floats, Floats]:
        """Bounds within which every feasible schedule is optimal, and which hold all optimal ones."""
        form, reduced = self.alone[1], solution.reduced_costs[:-1]
        return np.where(reduced < -TIE, form.upper, form.lower), np.where(reduced > TIE, form.lower, self.reach)

    def payment(self, values: Floats, prices: Floats) -> float:
        return float(prices @ (self.flexibility[0] - self.flexibility[1] @ values))

    def net_import_kw(self, values: Floats) -> Floats:
        return values[self.alone[0].imported] - values[self.alone[0].exported]

    @property
    def _baseline_limits_kw(self) -> tuple[Floats, Floats]:
        """Under the baseline product, it may not import more or export less than before while flexibility is paid."""
        window = self.study.is_in_window & (self.product == "baseline")
        baseline_kw = np.zeros(len(window)) if self.baseline_kw is None else self.baseline_kw
        max_import_kw = np.where(window, np.maximum(baseline_kw, 0.0), np.inf)
        return max_import_kw, np.where(window, np.maximum(-baseline_kw, 0.0), 0.0)
