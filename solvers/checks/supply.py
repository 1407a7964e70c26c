"""What a DC dispatch gives each bus, and whether its generators, renewable sites and DC lines keep their limits."""

import numpy as np

from ...cases.arrays import Floats
from ...cases.network.elements import Network
from ..conditions import Operation
from .dc_power_flow import fixed_injection_mw
from .grid import summed_by_bus
from .violation import Violation, largest, outside


def check_supply(network: Network, operation: Operation, spilled_mw: Floats) -> tuple[Floats, Violation]:
    units, sites, links = network.generators, network.renewables, network.dc_lines
    output_mw = np.hstack([operation.generation_mva.real, sites.capacity_mw - spilled_mw])
    injection_mw = fixed_injection_mw(network, network.buses.load_mw, operation.dc_line_mw)
    injection_mw += summed_by_bus(network, np.append(network.generator_index, network.renewable_index), output_mw).real
    excesses_mw = {
        "a generator's active limit": outside(operation.generation_mva.real, units.p_min_mw, units.p_max_mw),
        "a renewable site's limit": outside(spilled_mw, 0.0, sites.capacity_mw),
        "a DC line's limit": outside(operation.dc_line_mw, links.p_min_mw, links.p_max_mw),
    }
    return injection_mw, largest({name: excess / network.base_mva for name, excess in excesses_mw.items()})
