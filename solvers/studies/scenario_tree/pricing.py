"""What a store or a shiftable demand that is not built would earn at a block's prices.

That is the tightest slope that those prices allow. Left in the LP at size 0, the device would make it much larger,
and get arbitrary duals.
"""

from functools import partial

import numpy as np

from ....cases.arrays import Floats, Indices
from ...backends.linear_model import LinearModel
from ...modelling.linear_form import linear_form
from ...modelling.program import ABSENT, Program
from ...tasks import Workbench
from .dispatch import Block


class PriceTaker:
    def __init__(self, block: Block, asset: int) -> None:
        program, nowhere = Program(), np.full((block.steps, len(block.study.network.buses)), ABSENT)
        placed = block.place_devices(
            program, nowhere, nowhere, 1.0, np.array([asset]), program.variables((1,), 1.0, 1.0)
        )
        [self._device] = [devices for devices in placed if len(devices.assets)]
        self.model = LinearModel(linear_form(program), cost_unit=100 * block.mwh_a_year)

    def profit(self, energy_price: Floats, more_value: Floats, less_value: Floats) -> float:
        device, cost = self._device, self.model.form.cost.copy()
        terms = (
            (device.taken, energy_price),
            (device.given, -energy_price),
            (device.more, -more_value),
            (device.less, -less_value),
        )
        for columns, price in terms:
            cost[columns] += price[:, None]
        self.model.set_costs(cost)
        return -self.model.solve().objective


def device_values(
    bench: Workbench, block: Block, assets: Indices, energy_prices: Floats, headroom_values: Floats
) -> Floats:
    """Prices are by step and asset, and the headroom's first by direction."""
    profits: dict[tuple[object, bytes], float] = {}
    takers: dict[object, PriceTaker] = {}
    values = np.zeros(len(assets))
    for at, asset in enumerate(assets.tolist()):
        option = block.study.assets[asset].option
        # An option's stores differ only in their prices, and so share one LP.
        key = ("store", block.block, option.name) if option.type == "storage" else (block.system, block.block, asset)
        if key not in takers:
            takers[key] = bench.kept(key, partial(PriceTaker, block, asset))
            takers[key].model.restart()
        prices = np.vstack([energy_prices[:, at], headroom_values[:, :, at]])
        case = key, prices.astype(np.float32).tobytes()
        if case not in profits:
            profits[case] = takers[key].profit(*prices)
        values[at] = profits[case]
    return values
