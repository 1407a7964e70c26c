"""The style that all figures share, and the way from matplotlib to SVG."""

import importlib
import io
import re
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from textwrap import fill
from typing import TYPE_CHECKING, Any, Literal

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
MAX_LINEAR_SPREAD, NEGLIGIBLE_SHARE = 20.0, 1e-5
"""A scale is linear up to this ratio of the largest size to the lower quartile of those that are not negligible."""
MAX_LABEL_LETTERS = 56
PLAIN_NUMBER = "{x:,.10g}"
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
    modules = ("matplotlib.backends.backend_svg", "matplotlib.figure", "scipy.sparse.csgraph", "pandas", "openpyxl")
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


def linear_reach(sizes: ArrayLike) -> float | None:
    """If the largest sizes would flatten the others, the power of ten beyond which a scale should be logarithmic."""
    sizes = np.abs(np.nan_to_num(np.asarray(sizes, dtype=float)))
    if not len(sizes := sizes[sizes > NEGLIGIBLE_SHARE * sizes.max(initial=0.0)]):
        return None
    small = np.sort(sizes)[(len(sizes) + 1) // 4]
    return float(10 ** np.round(np.log10(small))) if sizes.max() > MAX_LINEAR_SPREAD * small else None


def scale_axis(axes: Any, which: Literal["x", "y"], sizes: ArrayLike, label: str) -> None:
    """Labels an axis, and keeps outliers from flattening it. There is one of the `sizes` for each row or mark."""
    axis = getattr(axes, f"{which}axis")
    if reach := linear_reach(sizes):
        getattr(axes, f"set_{which}scale")("symlog", linthresh=reach)
        axis.set_major_formatter(PLAIN_NUMBER)
    axis.set_label_text(_with_scale(label, reach))


def colour_scale(sizes: ArrayLike, *, is_signed: bool = True) -> Any:
    """A norm that reaches to the largest size. With `is_signed`, 0 is its middle."""
    from matplotlib.colors import Normalize, SymLogNorm

    largest = max(np.abs(np.nan_to_num(np.asarray(sizes, dtype=float))).max(), 1e-3)
    low, reach = -largest if is_signed else 0.0, linear_reach(sizes)
    return SymLogNorm(reach, vmin=low, vmax=largest) if reach else Normalize(low, largest)


def colour_bar(figure: Any, coloured: Any, label: str, **style: Any) -> Any:
    """For what is coloured by a `colour_scale`."""
    reach = getattr(coloured.norm, "linthresh", None)
    return figure.colorbar(coloured, label=_with_scale(label, reach), format=reach and PLAIN_NUMBER, **style)


def _with_scale(label: str, reach: float | None) -> str:
    return fill(label, MAX_LABEL_LETTERS) + (f"\n(logarithmic beyond {reach:,.10g})" if reach else "")
