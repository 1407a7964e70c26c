"""The rows with which a master estimates one system's blocks from below, made from the trials' cuts."""

from dataclasses import dataclass

import numpy as np

from ....cases.arrays import Flags, Floats, Indices
from ....cases.studies.scenario_tree.study import TreeStudy
from ...backends.highs import usual_cost
from .archive import Trial

UNLIMITED = 1000.0
"""A size of upgrades and phase shifters at which they leave nothing to gain. Its trial is the floor of all costs."""
NEGLIGIBLE_SLOPE = 1e-5
"""In units of an asset's usual cost."""


@dataclass(frozen=True)
class Estimates:
    """For each row: its block's estimate + savings . size >= height. All above the floor, and in the cost unit."""

    floor: float
    """The yearly cost of all blocks on a copper plate, in the study's currency."""
    block: Indices
    heights: Floats
    savings: Floats


def floor_size(study: TreeStudy) -> Floats:
    return UNLIMITED * study.acts_on("rating", "angle")


def with_all_shifters(study: TreeStudy, size: Floats) -> Floats:
    return np.maximum(size, study.acts_on("angle"))


def estimates_of(study: TreeStudy, trials: list[Trial], system: int, is_allowed: Flags) -> Estimates:
    by_size = {
        trial.size.tobytes(): trial
        for trial in sorted(trials, key=lambda trial: trial.is_exact)
        if trial.system == system
    }
    floor, unit = by_size[floor_size(study).tobytes()], usual_cost(study.cost_per_year)
    cuts = np.array(
        [_tightened(trial, by_size.get(with_all_shifters(study, trial.size).tobytes())) for trial in by_size.values()]
    )
    heights, savings = cuts[..., 0] - floor.costs[:, None], cuts[..., 1:] * is_allowed
    is_small = np.abs(savings) < NEGLIGIBLE_SLOPE * unit
    heights -= np.maximum(savings * is_small, 0).sum(axis=-1)
    rows = np.concatenate([heights[..., None], savings * ~is_small], axis=-1) / unit
    kept = [_undominated(rows[:, block].reshape(-1, rows.shape[-1])) for block in range(rows.shape[1])]
    block, rows = np.repeat(np.arange(len(kept)), [len(each) for each in kept]), np.vstack(kept)
    return Estimates(float(floor.costs.sum()), block, rows[:, 0], rows[:, 1:])


def _tightened(trial: Trial, below: Trial | None) -> Floats:
    """A cut that lies some way above another one at a binary size can lose no more than that lead, whichever asset
    is added or removed. That caps its slopes at the other's, plus the lead."""
    size = trial.size
    if below is None or below is trial or not np.isin(size, (0, 1)).all():
        return trial.cuts
    # Not from the trial's costs: one that was inferred from a smaller one has cuts that lie below them.
    difference, away = trial.cuts - below.cuts, 1 - 2 * size
    lead = np.maximum(difference[..., 0] - difference[..., 1:] @ size, 0.0)[..., None]
    more_saving = away * np.clip(away * difference[..., 1:], 0.0, lead)
    return below.cuts + np.concatenate([lead + (more_saving @ size)[..., None], more_saving], axis=-1)


def _undominated(cuts: Floats) -> Floats:
    """Without those that lie below another one for all sizes from 0 to 1."""
    is_kept = np.ones(len(cuts), dtype=bool)
    for at in range(len(cuts)):
        is_kept[at] = False
        others = cuts[is_kept]
        min_lead = others[:, 0] - cuts[at, 0] - np.maximum(others[:, 1:] - cuts[at, 1:], 0).sum(axis=1)
        is_kept[at] = not (min_lead > -1e-9).any()
    return cuts[is_kept]
