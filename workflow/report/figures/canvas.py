"""The style that all figures share, and the way from matplotlib to SVG."""

import importlib
import io
import re
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...formatting import printable

if TYPE_CHECKING:
    from .layout import Layer

# Okabe and Ito's colours, which stay apart for the colour-blind.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
GREY, PALE, INK = "#8A939C", "#D9DEE3", "#1C2126"
DASHES = ("solid", "dashed", "dashdot", "dotted")
NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
WIDTH_IN = 8.0
STYLE = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "gridworth",
    "font.size": 10,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#EBEDEF",
    "legend.frameon": False,
}


@dataclass(frozen=True)
class Drawing:
    name: str
    """Of its file."""
    caption: str
    svg: str
    layers: Sequence["Layer"] = ()
    """If it is a map, the same for the map that can be zoomed."""


@cache
def library_loader() -> threading.Thread:
    """Started early, it loads what the report needs while the driver waits for its workers."""
    modules = ("matplotlib.backends.backend_svg", "matplotlib.figure", "scipy.sparse.csgraph", "pandas")
    loader = threading.Thread(target=lambda: [importlib.import_module(name) for name in modules])
    loader.start()
    return loader


def drawing(name: str, title: str, caption: str, height_in: float, draw: Callable[[Any], None]) -> Drawing:
    """`draw` fills a matplotlib figure."""
    library_loader().join()
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", message="Glyph .* missing")  # the viewer's fonts draw the text
        figure = Figure(figsize=(WIDTH_IN, height_in), layout="constrained")
        figure.suptitle(title, x=0.01, ha="left", weight="bold", size=12)
        draw(figure)
        fix_layout(figure)
        svg = io.StringIO()
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    return Drawing(name, caption, NOT_IN_XML.sub(" ", svg.getvalue()))


def fix_layout(figure: Any) -> None:
    """Lays the figure out for good. With a layout engine, saving it would draw everything twice."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)


def short(name: str, max_letters: int = 28) -> str:
    return (
        printable(name) if len(name) <= max_letters else f"{printable(name)[: max_letters - 1]}\N{HORIZONTAL ELLIPSIS}"
    )


def scale_for(values: ArrayLike, units: str) -> tuple[float, str]:
    """What to divide by, and the units then."""
    sizes = np.abs(np.asarray(values, dtype=float))
    return (1e6, f"million {units}") if sizes[np.isfinite(sizes)].max(initial=0.0) >= 1e6 else (1.0, units)
