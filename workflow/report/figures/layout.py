"""Where to draw the buses, and the data from which page.js draws the map that can be zoomed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ....cases.arrays import Floats, Indices
from ...store.results import Results
from .steps import step_data

MAX_LAID_OUT = 300
RELAXATIONS = 150
PIVOTS = 50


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
    placed[shown] = _stress_layout(np.minimum(distance, distance[np.isfinite(distance)].max() + 1))
    return placed


def all_positions(coordinates_deg: Floats, ends: Indices) -> Floats:
    """A place for every bus. A large grid keeps only each bus's distances from its near neighbours and from a few far
    ones, as in the sparse stress model of Ortmann, Klimenta and Brandes."""
    count = coordinates_deg.shape[1]
    if count <= MAX_LAID_OUT or not np.isnan(coordinates_deg).any():
        return positions(coordinates_deg, ends, np.zeros(0, dtype=np.int64))
    from scipy import sparse
    from scipy.sparse.csgraph import dijkstra

    graph = sparse.csr_array((np.ones(ends.size), (ends.ravel(), ends[::-1].ravel())), shape=(count, count))
    pivots, far = [0], np.zeros((0, count))
    while len(far) < PIVOTS:
        far = np.vstack([far, dijkstra(graph, unweighted=True, indices=pivots[-1])])
        pivots.append(int(far.min(axis=0).argmax()))
    far = np.minimum(far, far[np.isfinite(far)].max() + 1)
    centred = far**2 - (far**2).mean(axis=0) - (far**2).mean(axis=1)[:, None] + (far**2).mean()
    points = np.linalg.svd(centred, full_matrices=False)[2][:2].T
    points = points / np.ptp(points, axis=0).max() * far.max() + np.random.default_rng(0).normal(0, 0.3, (count, 2))
    near, second = (each.tocoo() for each in (graph, graph @ graph))
    bus, other = np.append(near.row, second.row), np.append(near.col, second.col)
    length = np.append(np.ones(near.nnz), np.full(second.nnz, 2.0))
    bus, other = np.append(bus, np.tile(np.arange(count), PIVOTS)), np.append(other, np.repeat(pivots[:-1], count))
    length = np.append(length, far)
    weight = (bus != other) * np.where(length > 2, count / PIVOTS / 2, 1.0) / np.maximum(length, 1.0) ** 2
    places = points @ [1, 1j]
    for _ in range(RELAXATIONS // 2):
        apart = places[bus] - places[other]
        wanted = weight * (places[other] + length * apart / np.maximum(np.abs(apart), 1e-9))
        places = (np.bincount(bus, wanted.real) + 1j * np.bincount(bus, wanted.imag)) / np.bincount(bus, weight)
    return np.column_stack([places.real, places.imag])


def _stress_layout(distance: Floats) -> Floats:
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


class Layer(NamedTuple):
    title: str
    units: str
    marks: Sequence[tuple[str, Sequence[int], float]]
    """A name, one bus or two, and a value. Without units, the value numbers a group."""
    is_loading: bool = False


def map_data(results: Results, layers: Sequence[Layer]) -> dict[str, Any] | None:
    """None if there is nothing to show. Places are in a square of side 1,000, with y downwards."""
    grid, steps = results.grid, step_data(results)
    if not (grid and (layers or steps)):
        return None
    coordinates_deg, ends = np.array(grid["coordinates_deg"], dtype=float), np.array(grid["ends"], dtype=np.int64)
    points = all_positions(coordinates_deg, ends) * [1, -1]
    points = (points - points.min(axis=0)) / max(np.ptp(points, axis=0).max(), 1e-9) * 1000
    return {
        "buses": grid["buses"],
        "long_names": grid.get("long_names", []),
        "steps": steps,
        "points": points.round(2).tolist(),
        "ends": ends.T.tolist(),
        "layers": [
            layer._replace(
                marks=[
                    (name, list(buses), float(f"{value:.5g}"))
                    for name, buses, value in layer.marks
                    if np.isfinite(value)
                ]
            )._asdict()
            for layer in layers
        ],
    }
