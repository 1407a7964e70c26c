"""What a store or a shiftable demand that is not built would earn at a block's prices.

That is the tightest slope that those prices allow. Left in the LP at size 0, the device would make it much larger,
and get arbitrary duals.
"""

from functools import partial

import numpy as np

from ....cases.arrays import Floats, Indices
from ...backends.highs import LinearModel
from ...modelling.assembly import linear_form
from ...modelling.program import ABSENT, Program
from ...network.grid import Terminals
from ...projects.portfolio import equations_of
from ...tasks import WorkerCache
from .dispatch import Block


class PriceTaker:
    def __init__(self, block: Block, asset: int) -> None:
        program, nowhere = Program(), np.full((block.steps, len(block.study.network.buses)), ABSENT)
        self._portfolio = block.portfolio([asset])
        self._portfolio.place_at_buses(program, program.variables((1,), 1.0, 1.0), Terminals.active(nowhere, nowhere))
        self.model = LinearModel(linear_form(program), cost_unit=100 * block.mwh_a_year.mean())

    def profit(self, energy_price: Floats, more_value: Floats, less_value: Floats) -> float:
        cost = np.append(self.model.form.cost, 0.0)
        for name, price in {
            "taken": energy_price,
            "given": -energy_price,
            "more": -more_value,
            "less": -less_value,
        }.items():
            cost[self._portfolio.columns[name]] += price[:, None]
        self.model.set_costs(cost[:-1])
        return -self.model.solve().objective


def device_values(
    cache: WorkerCache, block: Block, assets: Indices, energy_prices: Floats, headroom_values: Floats
) -> Floats:
    """Prices are by step and asset, and the headroom's first by direction."""
    profits: dict[tuple[object, bytes], float] = {}
    takers: dict[object, PriceTaker] = {}
    values = np.zeros(len(assets))
    for at, asset in enumerate(assets.tolist()):
        project = block.study.assets[asset]
        # Unless they depend on the load, an option's devices differ only in their prices, and so share one LP.
        key = (
            (block.system, block.block, asset)
            if equations_of(project).MOVES_LOAD
            else (block.block, project.option.name)
        )
        if key not in takers:
            takers[key] = cache.kept(key, partial(PriceTaker, block, asset))
            takers[key].model.restart()
        prices = np.vstack([energy_prices[:, at], headroom_values[:, :, at]])
        case = key, prices.astype(np.float32).tobytes()
        if case not in profits:
            profits[case] = takers[key].profit(*prices)
        values[at] = profits[case]
    return values
