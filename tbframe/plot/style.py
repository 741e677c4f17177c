"""What all figures share: the look, panels, labels and saving."""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec

import matplotlib as mpl
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from tbframe.files import check_writable, replacing
from tbframe.typing import PathLike

P = ParamSpec("P")
SUFFIXES = (".png", ".pdf", ".svg")
MAX_PANELS = 24
# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
GREY = "#666666"
_RC: Any = {
    "axes.prop_cycle": mpl.rcsetup.cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "grid.alpha": 0.25,
    "font.size": 9,
    "legend.frameon": False,
    "text.parse_math": False,  # A "$" in a description is text.
}


def styled(function: Callable[P, Figure]) -> Callable[P, Figure]:
    """Gives the figures that a function makes their common look."""
    return mpl.rc_context(_RC)(function)


class NotebookFigure(Figure):
    """Shows in a notebook without pyplot, and so without pyplot's global state."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def panels(count: int, title: str, width: float = 3.7) -> tuple[Figure, list[Axes]]:
    shown = min(count, MAX_PANELS)
    columns = 2 if shown == 4 else min(shown, 3 if shown < 13 else 4)
    rows = math.ceil(shown / columns)
    size = (max(width * columns, 6.4), max(2.8 * rows + 0.5, 4.2 if shown == 1 else 0))
    figure = NotebookFigure(size, layout="constrained")
    if shown < count:
        title += f" (the first {shown} of {count})"
    figure.suptitle(textwrap.fill(title, int(11 * size[0])), fontweight="bold")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(shown)]


def titled(axes: Axes, title: str) -> None:
    axes.set_title(textwrap.fill(textwrap.shorten(title, 90), 44))


def label(axes: Axes, variable: xr.DataArray, result: xr.Dataset) -> None:
    """Title and axis labels for a variable over time."""
    words = variable.attrs.get("long_name")
    title = f"{variable.name}: {words}" if words else str(variable.name)
    titled(axes, title)
    axes.set_ylabel(variable.attrs.get("unit") or str(variable.name))
    axes.set_xlabel(time_label(result))


def time_axis(axes: Axes, variable: xr.DataArray) -> Any:
    """Its dates if it has them, and else its times."""
    return (
        with_dates(axes, variable["date"].values)
        if _is_dated(variable)
        else variable["time"].values
    )


def with_dates(axes: Axes, dates: Any) -> Any:
    locator = AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return dates


def _is_dated(result: xr.Dataset | xr.DataArray) -> bool:
    return "date" in result.coords and result["date"].dims == ("time",)


def time_label(result: xr.Dataset) -> str:
    if _is_dated(result):
        return "date"
    unit = result["time"].attrs.get("unit")
    return f"time ({unit})" if unit else "time"


def shared_legend(figure: Figure) -> None:
    found: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        found.update(zip(labels, handles, strict=True))
    if found:
        figure.legend(
            found.values(), list(found), loc="outside lower center", ncols=min(len(found), 4)
        )


def save(figure: Figure, path: PathLike) -> None:
    """Write a figure to a file, whole or not at all.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
        Any figure.
    path : str or path
        A ``.png``, ``.pdf`` or ``.svg`` file.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> tb.plot.save(tb.plot.diagram(model), "diagram.svg")
    """
    check_writable(path, SUFFIXES)
    with replacing(path) as draft:
        figure.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=130)
