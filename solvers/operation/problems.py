"""One worker's solvers for the SCOPF of a study."""

from functools import cached_property

from ...cases.arrays import Flags
from ...cases.studies.investment.study import InvestmentStudy
from ..backends.engine import Engine
from .dc_master import DcMaster
from .dc_program import DcModels
from .dc_witnesses import DcWitnesses
from .diagnosis import unmet_limits
from .master import Master
from .witnesses import NonlinearWitnesses, Witnesses


class Problems:
    """A screened LP is solved in PTDF and LODF. Every other problem is solved as it is stated, in voltages."""

    def __init__(self, study: InvestmentStudy, *, plain: bool) -> None:
        self._study, self._screens = study, study.screens_outages and not plain
        self.engine = Engine(study.settings.solve, plain=plain, adaptive_warm=study.screens_outages)
        self._dc_models = DcModels(study)

    @cached_property
    def master(self) -> Master | DcMaster:
        if self._screens and self._study.is_linear(after_outage=False):
            return DcMaster(self._study, self.engine, self._dc_models)
        return Master(self._study, self.engine)

    @cached_property
    def witnesses(self) -> Witnesses:
        if self._study.is_linear(after_outage=True):
            return DcWitnesses(self._study, self.engine, self._dc_models)
        return NonlinearWitnesses(self._study, self.engine)

    def unmet_limits(self, members: Flags, states: tuple[int, ...]) -> list[str]:
        return unmet_limits(self._study, self.engine, members, states)
