"""Notes on data that is legal, and is probably not what was meant."""

import numpy as np

from ..errors import some_of
from .elements import Network

MAX_LIKELY_SPAN_RAD = 20.0


def oddities(network: Network) -> list[str]:
    branches, lines, notes = network.branches, network.dc_lines, []
    rows = set(map(str, branches.row.tolist()))
    pairs = zip(branches.name.tolist(), branches.row.tolist(), strict=True)
    if confused := [(name, row) for name, row in pairs if name in rows and name != str(row)]:
        name, row = confused[0]
        notes.append(
            f"Some branches have numbers as names: the one named {name} is in row {row}. A bare number such as {name} "
            f'is always a row. Text is first taken as a name, so "{name}" is that branch, and so is {name} as a key of '
            f"network.ratings or in a table's cell. branch-{name} is the row there."
        )
    creates_energy = ((lines.p_min_mw < 0) & (lines.loss_share > 0)) | ((lines.p_max_mw > 0) & (lines.loss_share < 0))
    if creates_energy.any():
        notes.append(
            "These DC lines can create energy, as they do in the file's own tool: "
            f"{some_of(lines.name[creates_energy])}. "
            "A loss turns into a gain when the flow runs backwards, so give each direction a line of its own."
        )
    if len(closed := branches.name[np.flatnonzero(branches.rating_mva == 0)]):
        notes.append(
            "These branches have a rating of 0, so they carry nothing and tie the angles of their ends: "
            f"{some_of(closed)}."
        )
    is_rated = np.isfinite(branches.rating_mva)
    spans_rad = np.abs(branches.x_pu[is_rated]) * branches.rating_mva[is_rated] / network.base_mva
    if len(spans_rad) and np.median(spans_rad) > MAX_LIKELY_SPAN_RAD:
        notes.append(
            "Most branches could not reach their ratings at any angle. Are the reactances in ohms? They must be "
            "per unit."
        )
    return notes
