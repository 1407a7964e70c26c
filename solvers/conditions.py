"""A grid's states as plain arrays: what is given in each, and what a solution chose. The first axis is the state."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..cases.arrays import Flags, Floats, Phasors
from ..cases.network.elements import Network

FlowModel = Literal["ac", "dc"]


@dataclass(frozen=True)
class Conditions:
    load_mw: Floats
    load_mvar: Floats
    branch_share: Floats
    """The share of each branch that is in service: 1, 0, or (n - 1) / n for a merged corridor."""
    rating_mva: Floats
    generator_on: Flags
    voltage_margin_pu: Floats

    @classmethod
    def intact(cls, network: Network, state_count: int = 1) -> "Conditions":
        def repeated(values: Floats) -> Floats:
            return np.tile(values, (state_count, 1))

        return cls(
            load_mw=repeated(network.buses.load_mw),
            load_mvar=repeated(network.buses.load_mvar),
            branch_share=np.ones((state_count, len(network.branches))),
            rating_mva=repeated(network.branches.rating_mva),
            generator_on=np.ones((state_count, len(network.generators)), dtype=bool),
            voltage_margin_pu=np.zeros((state_count, 1)),
        )

    def __len__(self) -> int:
        return len(self.load_mw)


@dataclass(frozen=True)
class Operation:
    v_pu: Floats
    angle_rad: Floats
    generation_mva: Phasors
    dc_line_mw: Floats
    dc_line_from_mvar: Floats
    dc_line_to_mvar: Floats
