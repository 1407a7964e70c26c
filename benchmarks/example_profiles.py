"""Writes the bundled examples' profile tables. They are invented: smooth daily shapes, and seeded random wind."""

from pathlib import Path

import numpy as np
import pandas as pd

EXAMPLES = Path(__file__).parents[1] / "cases/examples"


def daily_load(hour):
    """From 0 at night to 1 in the early evening."""
    return np.interp(
        hour % 24, [0, 4, 6, 8, 12, 15, 17.5, 19, 22, 24], [0.18, 0, 0.15, 0.7, 0.78, 0.72, 1, 0.93, 0.45, 0.18]
    )


def wind(steps, mean, memory, seed):
    random, speed = np.random.default_rng(seed), np.zeros(steps)
    for step in range(1, steps):
        speed[step] = memory * speed[step - 1] + np.sqrt(1 - memory**2) * random.normal()
    curves = [
        1 / (1 + np.exp(-1.5 * (speed - speed.mean()) / speed.std() - shift)) for shift in np.linspace(-3, 3, 601)
    ]
    return min(curves, key=lambda curve: abs(curve.mean() - mean))


def tree_rts():
    """Winter, spring, summer, autumn and the peak week, near the British means of 0.658 and 0.325."""
    hour = np.arange(168)
    shape = daily_load(hour) * np.where(hour >= 120, 0.75, 1)
    ranges = [(0.575, 0.92), (0.51, 0.775), (0.45, 0.7), (0.52, 0.81), (0.62, 1.0)]
    winds = [wind(168, mean, 0.96, seed) for seed, mean in enumerate([0.42, 0.3, 0.22, 0.36, 0.325])]
    return {"load": np.concatenate([low + (high - low) * shape for low, high in ranges]), "wind": np.concatenate(winds)}


def tree_small():
    shape = daily_load(np.arange(1.5, 24, 3))
    return {
        "load": np.append(0.55 + 0.45 * shape, 0.45 + 0.35 * shape),
        "wind": np.append(wind(8, 0.55, 0.6, 1), wind(8, 0.3, 0.6, 2)),
    }


def stages_small():
    hour = np.arange(0, 8760, 73)
    return {
        "load": 0.55 + 0.35 * daily_load(hour) + 0.1 * np.cos(2 * np.pi * hour / 8760),
        "wind": wind(120, 0.35, 0.3, 3),
    }


def appraisal_small():
    """A day of each month."""
    hour, winter = np.arange(288) % 24, np.cos(2 * np.pi * (np.arange(288) // 24) / 12)
    days = [wind(24, 0.4 + 0.17 * winter[24 * month], 0.9, month) for month in range(12)]
    return {
        "load": 0.55 + 0.33 * daily_load(hour) + 0.12 * winter,
        "wind": np.concatenate(days),
        "solar": np.maximum((0.42 - 0.25 * winter) * np.cos(np.pi * (hour - 12) / 12) + 0.1 - 0.1 * winter, 0),
    }


if __name__ == "__main__":
    for make in (tree_rts, tree_small, stages_small, appraisal_small):
        name = make.__name__.replace("_", "-")
        pd.DataFrame(make()).to_csv(EXAMPLES / name / f"{name}-profiles.csv", index=False, float_format="%.3f")
