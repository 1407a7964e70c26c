"""One coalition in one part of an appraisal: its verified dispatch, and the other coalitions that this settles."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ....cases.arrays import Flags, Floats, Indices
from ....cases.studies.appraisal.study import METRICS, AppraisalStudy
from ....cases.studies.preventive import factor_bytes
from ....cases.studies.settings import SolveSettings
from ....cases.time.axis import Block
from ...backends.engine import Engine
from ...conditions import FlowLimits
from ...operation.preventive.dispatch import Dispatch, Insecure, secure_dispatch
from ...operation.preventive.layout import Offers
from ...operation.preventive.start import Start
from ...outcome import Outcome, SolveError, resolution
from ...projects.portfolio import equations_of
from ...projects.proofs import proved_coalitions
from ...tasks import WorkerCache
from .hours import Hours, hours_of
from .model import BlockModel
from .topology import Topology
from .verification import Verified, verify

MAX_FACTOR_BYTES = 700e6
"""For all the topologies that a worker keeps."""
MAX_TOPOLOGIES, MAX_MODELS = 256, 8
UNUSED_SHARE = 1e-7


@dataclass(frozen=True)
class BlockProblem:
    study: AppraisalStudy
    hours: Hours
    model: BlockModel
    topology: Topology
    is_built: Flags
    limits: FlowLimits
    engine: Engine
    plain: bool

    def solve(self, start: Start | None, offers: Offers | None = None) -> tuple[Dispatch, Verified]:
        """If the solve from a start fails, a cold one follows. With `offers`, the LP has other prices."""
        own = offers or self.model.offers(self.hours, self.is_built)
        try:
            problem = self.model.layout, self.topology.factors, own, self.limits
            dispatch = secure_dispatch(*problem, start, self.engine.check_clock, holds_all_columns=self.plain)
            self.engine.iterations += dispatch.iterations
            schedule = self.model.schedule(dispatch.x)
            verified = verify(self.study, self.hours, self.model, self.topology, self.is_built, schedule, self.limits)
            if offers is None and abs(verified.cost - dispatch.objective) > resolution(
                np.abs(own.cost * dispatch.x).sum()
            ):
                raise SolveError("the solver's answer fails the independent check: its cost is not what it says")
            return dispatch, verified
        except Insecure as error:
            raise SolveError(f"whatever load is shed, {error.in_words(self.study.grid, self.study.outages)}") from None
        except SolveError:
            if start is None:
                raise
            return self.solve(None, offers)

    def used_share(self, dispatch: Dispatch, verified: Verified) -> Floats:
        """By project."""
        share = self.topology.used_share(self.is_built, verified.flows.flow_pu, self.hours.rating_factor)
        model, size = self.model, self.is_built[self.model.devices] * 1.0
        setpoints = model.portfolio.setpoints(model.layout.in_program(dispatch.x))
        share[model.devices] = model.portfolio.needed_size(size, setpoints, np.zeros(0)).max(axis=0)
        return np.where(self.study.can_harm, self.is_built, share * (share > UNUSED_SHARE))

    def gains(self, dispatch: Dispatch) -> Floats:
        """By project."""
        gains = self.topology.gains(self.is_built, dispatch)
        gains[self.model.devices] = self.model.gains(dispatch.reduced_costs, dispatch.own_duals)
        return gains


class AppraisalSolver:
    def __init__(self, cache: WorkerCache, blocks_per_part: int = 1, *, plain: bool = False) -> None:
        self.study: AppraisalStudy = cache.study
        study, self._plain = self.study, plain
        self.parts = study.parts(blocks_per_part)
        self.engine = Engine(SolveSettings(time_limit_s=study.settings.solve.time_limit_s))
        self._shifted_buses = [each.buses[0] for each in study.projects if equations_of(each).MOVES_LOAD]
        self._models: dict[bytes, BlockModel] = {}
        self._steered: Indices = np.zeros(0, dtype=np.int64)
        self._hours = lru_cache(maxsize=4)(lambda scenario, block: hours_of(study, scenario, block))
        kept = int(min(MAX_FACTOR_BYTES / (1.3 * factor_bytes(study.grid, study.outages) + 1), MAX_TOPOLOGIES))
        self._topology = lru_cache(maxsize=max(kept, 1))(
            lambda circuits: Topology(study, np.frombuffer(circuits, dtype=bool), self._steered)
        )

    def solve(self, coalition: int, start: Floats | None, part: int = 0) -> Outcome:
        return self.engine.outcome(coalition, lambda: self._find(coalition, start, part))

    def problems(self, coalition: int, start: Floats | None, part: int) -> list[tuple[BlockProblem, Start | None]]:
        """Each block of the part, with its own share of the start."""
        (scenario, blocks), is_built = self.parts[part], self.study.built(coalition)
        pieces = (
            [None] * len(blocks)
            if start is None
            else np.split(start[len(blocks) :], start[: len(blocks) - 1].astype(int))
        )
        return [
            (self._problem(scenario, block, is_built), Start.from_vector(piece))
            for block, piece in zip(blocks, pieces, strict=True)
        ]

    def _problem(self, scenario: int, block: Block, is_built: Flags) -> BlockProblem:
        hours = self._hours(scenario, block)
        key = np.hstack([hours.weight_h, hours.step_h, hours.load_mw[:, self._shifted_buses]]).tobytes()
        model = self._models.pop(key) if key in self._models else BlockModel(self.study, hours, self.engine)
        self._models[key] = model
        if len(self._models) > MAX_MODELS:
            del self._models[next(iter(self._models))]
        self._steered = model.layout.steered
        topology = self._topology((is_built & self.study.can_harm).tobytes())
        limits = topology.limits(is_built, hours.rating_factor)
        return BlockProblem(self.study, hours, model, topology, is_built, limits, self.engine, self._plain)

    def _find(self, coalition: int, start: Floats | None, part: int) -> Outcome:
        study, cost, violation_pu, starts = self.study, 0.0, 0.0, []
        metrics, (used, gains) = np.zeros(len(METRICS)), np.zeros((2, len(study.projects)))
        for problem, own_start in self.problems(coalition, start, part):
            dispatch, verified = problem.solve(own_start)
            cost, metrics, gains = cost + verified.cost, metrics + verified.metrics, gains + problem.gains(dispatch)
            used, violation_pu = (
                np.maximum(used, problem.used_share(dispatch, verified)),
                max(violation_pu, verified.violation_pu),
            )
            starts.append(dispatch.start.to_vector())
        required, allowed = proved_coalitions(study, coalition, used > 0, gains, resolution(cost) / 100)
        return Outcome(
            coalition,
            objective=cost,
            metrics=dict(zip(METRICS, metrics.tolist(), strict=True)),
            decisions=tuple(
                share * option.terms.size for share, option in zip(used.tolist(), study.options, strict=False)
            ),
            violation_pu=violation_pu,
            required=required,
            allowed=allowed,
            start=np.concatenate([np.cumsum([len(each) for each in starts]), *starts]),
        )
