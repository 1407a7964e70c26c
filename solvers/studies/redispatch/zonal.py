"""The DC kernel under a zonal market: each zone's net position must be one that trade within the borders' capacities
can balance. That holds in the market and in every coalition, so redispatch may undo trade, but not exceed it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ....cases.arrays import Flags, Floats, Indices
from ....cases.errors import some_of
from ....cases.studies.redispatch_market import Trade
from ...backends.engine import Engine
from ...checks.violation import TOLERANCE_PU, largest, outside, tolerated
from ...modelling.program import Program
from ...security.block import BlockProblem, Verified
from ...security.block_model import BlockModel
from ...security.corrective import Corrections
from ...security.layout import Layout, LpData
from ...security.system import Chords, Hours, PowerSystem


class ZonalModel(BlockModel):
    """It has a further column for the trade across each border, and a further own row for each zone's balance. The
    zone with the most columns has none, as the others imply it."""

    def __init__(self, system: PowerSystem, hours: Hours, engine: Engine, trade: Trade) -> None:
        self.trade = trade
        super().__init__(system, hours, engine)
        layout, self.traded = self.layout, self.table.position(self._traded[0])
        self._members = Layout.islands(trade.zones.of_bus)
        self._positions = (self._members @ layout.injection).toarray()
        self._positions[:, self.traded] = -trade.leaving(trade.ends)
        self._has_row = np.arange(len(self._positions)) != np.count_nonzero(self._positions, axis=1).argmax()
        rows = sparse.kron(
            sparse.eye_array(len(hours.load_mw)), sparse.csr_array(self._positions[self._has_row]), "csr"
        )
        self.layout = Layout(layout.effects, layout.bus_count, sparse.vstack([layout.own, rows], format="csr"))

    def place_further_columns(self, program: Program, steps: int) -> None:
        forward_pu, reverse_pu = self.trade.capacity_mw / self.system.grid.base_mva
        self._traded: Indices = program.variables((steps, len(forward_pu)), -reverse_pu, forward_pu)

    def offers(self, hours: Hours, size: Floats | Flags, chords: Chords | None) -> LpData:
        offers = super().offers(hours, size, chords)
        demand = (self._members @ offers.demand.T)[self._has_row].T
        return offers._replace(
            own_lower=np.append(offers.own_lower, demand), own_upper=np.append(offers.own_upper, demand)
        )

    def price_differences(self, own_duals: Floats) -> Floats:
        """By step and bus, what the borders add to the price of its load, per MW."""
        by_zone = np.zeros((len(self._traded), len(self._has_row)))
        by_zone[:, self._has_row] = own_duals[-len(by_zone) * self._has_row.sum() :].reshape(len(by_zone), -1)
        return by_zone[:, self.trade.zones.of_bus] / self.system.grid.base_mva

    def why_unbalanced(self, offers: LpData) -> str:
        """It names the zones that cannot be balanced even if their neighbours do all that the borders allow."""
        causes, demand = [], (self._members @ offers.demand.T).T
        giving, taking = (sparse.csr_array(np.maximum(sign * self._positions, 0.0)) for sign in (1, -1))
        lacking = demand - (giving @ offers.upper.T - taking @ offers.lower.T).T
        left_over = (giving @ offers.lower.T - taking @ offers.upper.T).T - demand
        for words, excess in (("lacks", lacking.max(axis=0)), ("must get rid of a further", left_over.max(axis=0))):
            causes += [
                f"zone '{self.trade.zones.names[at]}' {words} {excess[at] * self.system.grid.base_mva:,.1f} MW"
                for at in np.flatnonzero(excess > TOLERANCE_PU)
            ]
        found = f": {some_of(causes)}" if causes else ""
        return f"the market cannot balance every zone within the capacities of [market]{found}"


@dataclass(frozen=True)
class ZonalProblem(BlockProblem):
    model: ZonalModel

    def verified(
        self, offers: LpData, x: Floats, overload: Floats | None, corrections: Corrections | None = None
    ) -> tuple[Verified, float]:
        """The trade must add up to what the check's own power flow sends out of each zone."""
        verified, penalty = super().verified(offers, x, overload, corrections)
        trade, grid = self.model.trade, self.model.system.grid
        traded_mw = x[:, self.model.traded] * grid.base_mva
        export_mw = trade.export_mw(grid, verified.flows.flow_pu[: len(grid.branches)] * grid.base_mva)
        excesses_mw = {
            "a border's capacity": outside(traded_mw, -trade.capacity_mw[1], trade.capacity_mw[0]),
            "a zone's balance": np.abs(export_mw - trade.leaving(trade.ends) @ traded_mw.T),
        }
        violation_pu = tolerated(largest({name: mw / grid.base_mva for name, mw in excesses_mw.items()}))
        return verified._replace(violation_pu=max(verified.violation_pu, violation_pu)), penalty


def with_model(problem: BlockProblem, model: BlockModel) -> BlockProblem:
    """A zonal model brings its own check."""
    rest = problem.topology, problem.size, problem.limits, problem.engine, problem.plain
    if isinstance(model, ZonalModel):
        return ZonalProblem(problem.hours, model, *rest)
    return BlockProblem(problem.hours, model, *rest)
