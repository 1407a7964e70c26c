"""The master problem: investments, with each block's cost estimated from below by the cuts so far."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...cases.arrays import Flags, Floats, Indices
from ...cases.tree.study import TreeStudy
from ..equations import costs
from ..linear_form import LinearForm, linear_form, sparse_rows
from ..linear_model import LinearModel, usual_cost
from ..mixed_integer import Search, solve_mixed
from ..planning.tasks import Workbench
from ..program import Program
from .archive import Trial
from .variant import Variant, service_columns

UNLIMITED = 1000.0
"""A size of upgrades and phase shifters at which they leave nothing to gain. Its trial is the floor of all costs."""
NEGLIGIBLE_SLOPE = 1e-5
"""In units of an asset's usual cost."""


@dataclass(frozen=True)
class Region:
    """Where a master may look, around the best plan. By default, anywhere."""

    radius: float | None = None
    """How many assets may differ, on average over the nodes."""
    same_devices: bool = False


@dataclass(frozen=True)
class Proposal:
    plans: list[Floats]
    """By node and asset, with the most promising last."""
    ratings: list[float]
    """Their costs as the cuts estimate them."""
    lower_bound: float
    is_cut_short: bool = False


def floor_size(study: TreeStudy) -> Floats:
    return UNLIMITED * study.is_of_type("upgrade", "phase-shifter")


class Master:
    def __init__(self, study: TreeStudy, variant: Variant, trials: list[Trial]) -> None:
        program, self._study, self._variant = Program(), study, variant
        self.owned = variant.place(program, study)
        self._unit = usual_cost(study.cost_per_year)
        weights, systems = variant.weights(study), study.tree.system
        nodes = np.flatnonzero(weights > 0)
        floors = {trial.system: trial for trial in trials if np.array_equal(trial.size, floor_size(study))}
        above_floor = program.variables((len(nodes), len(study.blocks)))
        program.place(costs.linear, amount=above_floor, price=self._unit * weights[nodes, None])
        form, service = linear_form(program), service_columns(study, self.owned)
        self.constant = float(sum(weights[node] * floors[systems[node]].costs.sum() for node in nodes))
        cuts = {
            at: self._cuts([trial for trial in trials if trial.system == at], floors[at]) for at in set(systems[nodes])
        }
        matrices, least = [], []
        for node, estimate in zip(nodes, above_floor, strict=True):
            block, heights, savings = cuts[systems[node]]
            chosen = sparse.eye_array(len(estimate), format="csr")[block]
            matrices.append(sparse_rows(len(form.cost), (estimate, chosen), (service[node], savings)))
            least.append(heights)
        self.form: LinearForm = form.with_rows(sparse.vstack(matrices), np.concatenate(least), np.inf)

    def _cuts(self, trials: list[Trial], floor: Trial) -> tuple[Indices, Floats, Floats]:
        """For each cut its block, and estimate + savings . size >= height, above the floor and in the cost unit."""
        cuts = np.array([trial.cuts for trial in trials])
        heights, savings = cuts[..., 0] - floor.costs[:, None], cuts[..., 1:] * self._variant.is_allowed
        is_small = savings < NEGLIGIBLE_SLOPE * self._unit
        heights -= np.maximum(savings * is_small, 0).sum(axis=-1)
        rows = np.concatenate([heights[..., None], savings * ~is_small], axis=-1) / self._unit
        kept = [_undominated(rows[:, block].reshape(-1, rows.shape[-1])) for block in range(rows.shape[1])]
        block, rows = np.repeat(np.arange(len(kept)), [len(each) for each in kept]), np.vstack(kept)
        return block, rows[:, 0], rows[:, 1:]


def _undominated(cuts: Floats) -> Floats:
    """Without those that lie below another one for all sizes from 0 to 1."""
    is_kept = np.ones(len(cuts), dtype=bool)
    for at in range(len(cuts)):
        is_kept[at] = False
        others = cuts[is_kept]
        least_lead = others[:, 0] - cuts[at, 0] - np.maximum(others[:, 1:] - cuts[at, 1:], 0).sum(axis=1)
        is_kept[at] = not (least_lead > -1e-9).any()
    return cuts[is_kept]


def propose_relaxed(bench: Workbench, variant: Variant, trials: list[Trial]) -> Proposal:
    master = Master(bench.study, variant, trials)
    solution = LinearModel(master.form).solve()
    bound = solution.objective + master.constant
    return Proposal([solution.values[master.owned]], [bound], bound)


def propose(
    bench: Workbench, variant: Variant, trials: list[Trial], best: Flags, search: Search, region: Region
) -> Proposal:
    study: TreeStudy = bench.study
    master = Master(study, variant, trials)
    form, is_device = master.form, floor_size(study) == 0
    if region.same_devices:
        form = form.with_bounds(master.owned[:, is_device], best[:, is_device], best[:, is_device])
    if region.radius is not None:
        counts = np.where(best, -1.0, 1.0) * variant.probability[:, None] / variant.probability.sum()
        row = sparse_rows(len(form.cost), (master.owned.ravel(), counts.reshape(1, -1)))
        form = form.with_rows(row, -np.inf, region.radius + counts[best].sum())
    solution = solve_mixed(
        form, replace(search, enough_bound=search.enough_bound - master.constant), (master.owned, best + 0.0)
    )
    ratings = [float(form.cost @ values[:-1]) + master.constant for values in solution.found]
    plans = [values[master.owned].round() for values in solution.found]
    return Proposal(plans, ratings, solution.lower_bound + master.constant, solution.is_cut_short)
