"""One worker's solvers for the SCOPF of a study."""

from functools import cached_property

from ...cases.arrays import Flags
from ...cases.studies.investment.study import InvestmentStudy
from ..backends.engine import Engine
from .dc_master import DcMaster
from .dc_program import DcModels
from .dc_witnesses import DcWitnesses
from .diagnosis import unmet_limits
from .findings import UNUSED_MW, Arrays
from .least_worst import least_worst
from .master import Master
from .recording import master_arrays
from .witnesses import NonlinearWitnesses, Witnesses


class Problems:
    """A screened LP is solved in PTDF and LODF. Every other problem is solved as it is stated, in voltages."""

    def __init__(self, study: InvestmentStudy, *, plain: bool) -> None:
        self.study, self._screens = study, study.screens_outages and not plain
        self.engine = Engine(study.settings.solve, plain=plain, adaptive_warm=study.screens_outages)
        self.dc_models = DcModels(study)

    @cached_property
    def master(self) -> Master | DcMaster:
        if self._screens and self.study.is_linear(after_outage=False):
            return DcMaster(self.study, self.engine, self.dc_models)
        return Master(self.study, self.engine)

    @cached_property
    def witnesses(self) -> Witnesses:
        if self.study.is_linear(after_outage=True):
            return DcWitnesses(self.study, self.engine, self.dc_models)
        return NonlinearWitnesses(self.study, self.engine)

    def with_least_worst(self, members: Flags, states: tuple[int, ...], metric: str, optimum: Arrays) -> Arrays:
        """The master problem's answer, with another of its optima if it sheds."""
        sheds = optimum["shed_mw"][0] > UNUSED_MW
        if not (found := sheds and least_worst(self.study, self.engine, members, states, metric, optimum)):
            return optimum
        gains = optimum["gains"][0] + found.gains
        return optimum | master_arrays(found.point, found.violation, 0.0, gains) | {"cost": optimum["cost"]}

    def unmet_limits(self, members: Flags, states: tuple[int, ...]) -> list[str]:
        return unmet_limits(self.study, self.engine, members, states)
