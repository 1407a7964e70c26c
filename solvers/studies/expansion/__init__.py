"""The expansion model. Here are the records that it hands to the workflow, which reads them without any solver."""

from dataclasses import dataclass, field

import numpy as np

from ....cases.arrays import Floats

ByNode = list[float]
ByScenario = list[float]
ByStep = list[list[list[float]]]
"""By node, snapshot and element."""


@dataclass(frozen=True)
class Order:
    node: str
    epoch: int
    asset: str
    type: str
    what: str
    capital: float = 0.0
    cost_per_year: float = 0.0


@dataclass(frozen=True)
class PlanDetails:
    """NaN at the nodes and scenarios that a plan does not cover. A list is empty if the study has no such result, or
    the release that stored it had none. `VARIABLES` of the workflow says what each means."""

    ordered: list[list[float]] = field(default_factory=list)
    in_service: list[list[float]] = field(default_factory=list)
    cost: list[list[float]] = field(default_factory=list)
    investment_cost: ByScenario = field(default_factory=list)
    operating_cost: ByScenario = field(default_factory=list)
    lost_load_cost: ByScenario = field(default_factory=list)
    overload_penalty: ByScenario = field(default_factory=list)
    give_way_penalty: ByScenario = field(default_factory=list)
    operating_cost_a_year: ByNode = field(default_factory=list)
    lost_load_cost_a_year: ByNode = field(default_factory=list)
    overload_penalty_a_year: ByNode = field(default_factory=list)
    shed_a_year: ByNode = field(default_factory=list)
    spilled_a_year: ByNode = field(default_factory=list)
    lost_a_year: ByNode = field(default_factory=list)
    overload_a_year: ByNode = field(default_factory=list)
    gave_way_a_year: ByNode = field(default_factory=list)
    stored: list[list[float]] = field(default_factory=list)
    redispatch: ByStep = field(default_factory=list)
    loading_before: ByStep = field(default_factory=list)
    loading_after: ByStep = field(default_factory=list)
    peak_loading: list[list[float]] = field(default_factory=list)
    expected_operating_cost: float = 0.0
    expected_lost_load_cost: float = 0.0
    expected_overload_penalty: float = 0.0
    expected_give_way_penalty: float = 0.0
    bounds: list[tuple[float, float]] = field(default_factory=list)
    """The lower and the upper one, after each iteration of the search."""
    risk: list[float] = field(default_factory=list)
    """If it minimises one: its tail, and each scenario's offset."""
    risk_gap: float = 0.0
    """By how much less another plan's may be."""
    cost_under_outages: float | None = None
    failure_under_outages: str | None = None
    """If it was made without the study's outages: what it costs with them, or why it cannot be operated."""

    @property
    def scenario_costs(self) -> Floats:
        """All parts together."""
        parts = (
            self.investment_cost,
            self.operating_cost,
            self.lost_load_cost,
            self.overload_penalty,
            self.give_way_penalty,
        )
        return np.sum([each for each in parts if each], axis=0)


def tail_mean(probability: Floats, costs: Floats, tail: float) -> float:
    """The CVaR: the mean of the dearest costs that together have the probability `tail`."""
    order = np.argsort(-costs)
    return float(np.diff(np.minimum(probability[order].cumsum(), tail), prepend=0.0) @ costs[order] / tail)


@dataclass(frozen=True)
class Snapshots:
    """The steps in which a schedule is redispatched."""

    steps: list[int]
    """From 0."""
    weights_h: list[float]
    overload_mw: list[list[float]]
    """By node and step, of the schedule on the grid as it stands."""
    yearly_overload_mwh: list[float] = field(default_factory=list)
    """By node, if the steps were found by clustering."""
    schedule_mw: ByStep = field(default_factory=list)
    """By unit, with the export as a last one."""
