"""A microgrid's own problem: an LP that minimises its bill and the cost of moving its load, less what it is paid
for flexibility.

It is in kW: per unit, its numbers would drown in the solver's tolerances.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....cases.arrays import Floats, Indices
from ....cases.studies.tso_dso.distribution import KW_PER_MW, Battery, Converter, DemandResponse, Microgrid, Samples
from ....cases.studies.tso_dso.settings import Product
from ....cases.studies.tso_dso.study import TsoDsoStudy
from ...backends.highs import LinearModel, LinearSolution
from ...checks.violation import Violation, largest, outside
from ...modelling import links
from ...modelling.element import Element, Expression, Model, declare_data, declare_ports
from ...modelling.program import ABSENT, LinearForm, Program, linear_form
from ...outcome import SolveError
from ...projects.storage import reservoir

BILL_TOLERANCE = 1e-6
"""As a share of a day's bill."""
COST_UNIT = 1e-3
"""Of a day's bill. It makes HiGHS's tolerance on reduced costs much finer than any that matters here."""
TIE = 1e-8
"""A reduced cost below this is a tie, which the leader may settle."""
NO_COLUMNS = np.zeros(0, dtype=np.int64)


@Element
def battery_sample(m: Model) -> None:
    """A measured point, with its weight in the mix. The weights of each mode add up to 1."""
    declare_ports(m, "weight")
    declare_data(m, "grid_power", "level_gain", "sample_level")
    m.drawn = Expression(expr=m.grid_power * m.weight)
    m.stored = Expression(expr=m.level_gain * m.weight)
    m.level = Expression(expr=m.sample_level * m.weight)
    m.share = Expression(expr=m.weight)


@dataclass(frozen=True)
class Columns:
    """Those of a battery or of demand response are empty where it has none."""

    every: Indices
    imported: Indices
    exported: Indices
    level: Indices
    """At the start of each step, and at the day's end."""
    charging: Indices
    discharging: Indices
    """These two have the weights by step and sample. A battery without samples has one column of each, in kW."""
    added: Indices
    dropped: Indices
    """The load that demand response moves to each step, and from it."""


@dataclass(frozen=True, eq=False)
class Follower:
    study: TsoDsoStudy
    index: int
    product: Product | None = None
    baseline_kw: Floats | None = None
    """Its net import when nobody pays for flexibility."""

    @property
    def microgrid(self) -> Microgrid:
        return self.study.microgrids[self.index]

    def place(self, program: Program) -> Columns:
        """Without costs. The columns come in the same order in any program."""
        microgrid, first = self.microgrid, program.column_count
        steps, (max_import, min_export) = self.study.day.steps, self._baseline_limits_kw
        imported, exported = program.variables((steps,), 0.0, max_import), program.variables((steps,), min_export)
        balance = program.place(links.bounded_sum, lower=0.0, upper=0.0, constant=microgrid.net_load_kw)["sum"]
        program.place(links.term, amount=[imported, exported], factor=[[-1.0], [1.0]], added=balance)
        battery, response = microgrid.battery, microgrid.demand_response
        stored = _place_battery(program, battery, self.study.step_h, balance) if battery else [NO_COLUMNS] * 3
        moved = _place_demand_response(program, response, balance) if response else [NO_COLUMNS] * 2
        return Columns(np.arange(first, program.column_count), imported, exported, *stored, *moved)

    @cached_property
    def alone(self) -> tuple[Columns, LinearForm]:
        program = Program()
        return self.place(program), linear_form(program)

    @cached_property
    def bill(self) -> Floats:
        """By column, for a day, with what moving its load costs it."""
        (columns, form), prices = self.alone, self.study.settings.prices
        spot, mwh = self.microgrid.spot_per_mwh, self.study.step_h / KW_PER_MW
        bill = np.zeros(len(form.cost))
        bill[columns.imported] = mwh * (spot + prices.import_tariff)
        bill[columns.exported] = -mwh * (spot + prices.export_bonus)
        if response := self.microgrid.demand_response:
            bill[columns.dropped] = mwh * response.activation_cost
        return bill

    @cached_property
    def flexibility(self) -> tuple[Floats, Floats]:
        """The MWh that each price pays for are `constant - rates @ columns`: the constants, and the rates by price."""
        (columns, form), window = self.alone, self.study.is_in_window
        mwh, (max_import, min_export) = self.study.step_h / KW_PER_MW, self._baseline_limits_kw
        rates = np.zeros((2, len(form.cost)))
        rates[0, columns.imported[window]], rates[1, columns.exported[window]] = mwh, -mwh
        if self.product == "capacity":
            return np.array([mwh * window.sum() * self.microgrid.capacity_limit_kw]), rates[:1]
        if self.product is None:
            return np.zeros(1), 0 * rates[:1]
        constants = mwh * np.array([max_import[window].sum(), -min_export[window].sum()])
        if self.study.settings.flexibility.baseline_prices == "two":
            return constants, rates
        return constants.sum(keepdims=True), rates.sum(axis=0, keepdims=True)

    @cached_property
    def reach(self) -> Floats:
        """A finite upper bound for each column, which some optimum keeps at any price."""
        (columns, form), microgrid = self.alone, self.microgrid
        reach, max_kw = np.where(np.isfinite(form.upper), form.upper, 1.0), microgrid.max_moved_kw
        max_kw += max(microgrid.battery.max_kw) if microgrid.battery else 0.0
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

    def moved_kw(self, values: Floats) -> Floats:
        """By step, the load that demand response adds."""
        if not self.microgrid.demand_response:
            return np.zeros(self.study.day.steps)
        return values[self.alone[0].added] - values[self.alone[0].dropped]

    @property
    def _baseline_limits_kw(self) -> tuple[Floats, Floats]:
        """Under the baseline product, it may not import more or export less than before while flexibility is paid."""
        window = self.study.is_in_window & (self.product == "baseline")
        baseline_kw = np.zeros(len(window)) if self.baseline_kw is None else self.baseline_kw
        max_import_kw = np.where(window, np.maximum(baseline_kw, 0.0), np.inf)
        return max_import_kw, np.where(window, np.maximum(-baseline_kw, 0.0), 0.0)


def _place_demand_response(program: Program, response: DemandResponse, balance: Indices) -> list[Indices]:
    moved = program.variables((2, len(balance)), 0.0, response.max_kw)
    windows = program.place(links.bounded_sum, lower=0.0, upper=0.0, constant=np.zeros(response.window[-1] + 1))["sum"]
    for rows in (balance, windows[response.window]):
        program.place(links.term, amount=moved, factor=[[1.0], [-1.0]], added=rows)
    return list(moved)


def _place_battery(program: Program, battery: Battery, step_h: float, balance: Indices) -> list[Indices]:
    """Returns its level, and the columns of charging and of discharging."""
    lower, upper = np.full(len(balance) + 1, battery.min_level), np.full(len(balance) + 1, battery.max_level)
    lower[[0, -1]] = upper[[0, -1]] = battery.start_level
    level, level_per_kw = program.variables(lower.shape, lower, upper), step_h / battery.capacity_kwh
    if isinstance(own := battery.conversion, Converter):
        return [level, *_place_converter(program, own, level_per_kw, level, balance)]
    return [level, *_place_samples(program, own, level_per_kw, level, balance)]


def _place_converter(
    program: Program, own: Converter, level_per_kw: float, level: Indices, balance: Indices
) -> list[Indices]:
    taken, given = program.variables((2, len(balance)), 0.0, own.power_kw)
    program.place(links.term, amount=[taken, given], factor=[[1.0], [-1.0]], added=balance)
    program.place(
        reservoir,
        taken=taken,
        given=given,
        inflow=ABSENT,
        energy=level[1:],
        energy_before=level[:-1],
        charge_efficiency=own.charge_efficiency,
        discharge_efficiency=own.discharge_efficiency,
        hours=level_per_kw,
        kept=1.0,
        initial=0.0,
    )
    return [taken[:, None], given[:, None]]


def _place_samples(
    program: Program, own: Samples, level_per_kw: float, level: Indices, balance: Indices
) -> list[Indices]:
    energy = program.place(links.bounded_difference, value=level[:-1], reference=level[1:], lower=0.0, upper=0.0)
    mixed_level, weights = program.place(links.total, total=level[:-1])["definition"], []
    for samples, sign in zip(own, (1.0, -1.0), strict=True):
        weights.append(program.variables((len(balance), len(samples)), 0.0))
        program.place(
            battery_sample,
            weight=weights[-1],
            grid_power=sign * samples[:, 1],
            level_gain=sign * samples[:, 2] * level_per_kw,
            sample_level=samples[:, 0],
            drawn=balance[:, None],
            stored=energy["difference"][:, None],
            level=mixed_level[:, None],
            share=program.place(links.bounded_sum, lower=1.0, upper=1.0, constant=0.0 * balance[:, None])["sum"],
        )
    return weights


def check_follower(follower: Follower, values: Floats, prices: Floats) -> Violation:
    """Its schedule must be possible, and as good for it as its own answer to these prices."""
    microgrid, best = follower.microgrid, follower.answer(follower.model(), prices).objective
    own = (follower.bill + prices @ follower.flexibility[1]) @ values
    if own - best > BILL_TOLERANCE * max(abs(best), 1.0):
        raise SolveError(f"microgrid '{microgrid.name}' could save {own - best:.3g} a day by leaving its schedule")
    moved_kw, excesses, unit_kw = follower.moved_kw(values), dict[str, Floats](), max(microgrid.max_moved_kw, 1.0)
    surplus_kw = follower.net_import_kw(values) - microgrid.net_load_kw - moved_kw
    if response := microgrid.demand_response:
        excesses["a limit of demand response"] = (np.abs(moved_kw) - response.max_kw) / unit_kw
        excesses["the energy that demand response makes up"] = np.abs(np.bincount(response.window, moved_kw)) / unit_kw
    if battery := microgrid.battery:
        taken_kw, of_battery = _checked_battery(battery, follower.study.step_h, follower.alone[0], values)
        surplus_kw, excesses, unit_kw = surplus_kw - taken_kw, excesses | of_battery, max(battery.capacity_kwh, unit_kw)
    return largest(excesses | {"a microgrid's balance": np.abs(surplus_kw) / unit_kw})


def _checked_battery(
    battery: Battery, step_h: float, columns: Columns, values: Floats
) -> tuple[Floats, dict[str, Floats]]:
    """The kW that it takes by step, and by how much it breaks each of its rules."""
    level, modes = values[columns.level], (values[columns.charging], values[columns.discharging])
    if isinstance(conversion := battery.conversion, Converter):
        grid_in, grid_out = (each[:, 0] for each in modes)
        cells_in, cells_out = grid_in * conversion.charge_efficiency, grid_out / conversion.discharge_efficiency
        excesses = {"a battery's power": outside(np.array(modes) / conversion.power_kw, 0.0, 1.0)}
    else:
        (level_in, grid_in, cells_in), (level_out, grid_out, cells_out) = (
            (weights @ samples).T for weights, samples in zip(modes, conversion, strict=True)
        )
        mix = [abs(level_in + level_out - level[:-1]), *(abs(each.sum(axis=1) - 1) for each in modes)]
        excesses = {"a battery's mix": np.concatenate([*mix, -np.hstack(modes)], axis=None)}
    gain = step_h * (cells_in - cells_out) / battery.capacity_kwh
    return grid_in - grid_out, excesses | {
        "a battery's energy": np.abs(np.append(np.diff(level) - gain, level[[0, -1]] - battery.start_level)),
        "a battery's level": outside(level, battery.min_level, battery.max_level),
    }
