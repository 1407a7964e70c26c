"""Where to draw the buses: at their coordinates, or else so that distances match the steps between them."""

import numpy as np

from ....cases.arrays import Floats, Indices

MAX_LAID_OUT = 300
RELAXATIONS = 150


def positions(coordinates_deg: Floats, ends: Indices, chosen: Indices) -> Floats:
    """x and y by bus. Of a large grid without coordinates, all but the surroundings of the chosen buses get NaN."""
    latitude, longitude = coordinates_deg
    if not np.isnan(coordinates_deg).any():
        return np.column_stack([longitude * np.cos(np.radians(latitude.mean())), latitude])
    from scipy import sparse
    from scipy.sparse.csgraph import dijkstra

    graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(latitude),) * 2)
    remoteness = dijkstra(graph, directed=False, unweighted=True, indices=chosen if len(chosen) else [0], min_only=True)
    shown = np.sort(np.argsort(remoteness, kind="stable")[:MAX_LAID_OUT])
    distance = dijkstra(graph, directed=False, unweighted=True, indices=shown)[:, shown]
    placed = np.full((len(latitude), 2), np.nan)
    placed[shown] = _least_stress(np.minimum(distance, distance[np.isfinite(distance)].max() + 1))
    return placed


def _least_stress(distance: Floats) -> Floats:
    """Classical scaling for a start, and then stress majorisation (Gansner, Koren and North)."""
    squared = distance**2
    sizes, directions = np.linalg.eigh(squared.mean(axis=0) + squared.mean(axis=1)[:, None] - squared.mean() - squared)
    points = np.random.default_rng(0).normal(0, 0.05, (len(distance), 2))
    points[:, : len(sizes)] += (directions * np.sqrt(np.maximum(sizes, 0) / 2))[:, ::-1][:, :2]
    weight = np.divide(1, squared, out=np.zeros_like(squared), where=squared > 0)
    inverse = np.linalg.pinv(np.diag(weight.sum(axis=1)) - weight, hermitian=True)
    for _ in range(RELAXATIONS):
        pull = weight * distance / np.maximum(np.hypot(*(points.T[:, :, None] - points.T[:, None])), 1e-9)
        points = inverse @ (pull.sum(axis=1)[:, None] * points - pull @ points)
    return points
