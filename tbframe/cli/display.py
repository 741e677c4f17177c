"""Tables, JSON, progress and files: how every command hands over its result."""

from __future__ import annotations

import json
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import click

from tbframe.reporting.parts import Equations, Table, cell
from tbframe.reporting.presentations import presentation_of, summary_of
from tbframe.results.storage import save

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], title: str = "") -> None:
    """Numbers are never cut short or wrapped. A column with nothing in it is left out."""
    from rich import box
    from rich.console import Console
    from rich.table import Table as Grid

    rows = list(rows)
    content = Table(title, header, rows)
    used = content.used()
    if not used:
        return
    grid, least = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False), 0
    for index in used:
        texts = [header[index], *(cell(row[index]) for row in rows)]
        numeric = content.numeric(index)
        width = max(len(word) for text in texts for word in text.split() or [""])
        width = max(width, min(24, max(map(len, texts[1:]))))
        grid.add_column(header[index], justify="right" if numeric else "left", min_width=width)
        least += width + 3
    for row in rows:
        grid.add_row(*(cell(row[index]) for index in used))
    console = Console(markup=False, emoji=False, highlight=False)
    console.width = max(console.width if console.is_terminal else 120, least)
    if title:
        console.print(f"\n{title}", style="bold", soft_wrap=True)
    console.print(grid)


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: Any) -> None:
    """Strict JSON, with null for what is not finite."""
    click.echo(json.dumps(_plain(value), allow_nan=False, default=str))


def result_json(result: xr.Dataset) -> dict[str, Any]:
    """Each variable and coordinate by name, with `model` and the `dims` of each."""
    return {
        "model": result.attrs.get("model_name"),
        "dims": {name: variable.dims for name, variable in result.variables.items()},
        "values": {name: variable.values for name, variable in result.variables.items()},
    }


def say(parts: Iterable[str | Table | Equations]) -> None:
    after_table = False
    for part in parts:
        if isinstance(part, Table):
            table(part.header, part.rows, part.title)
        else:
            click.echo("\n" * after_table + (part if isinstance(part, str) else part.text))
        after_table = isinstance(part, Table)


def present(result: xr.Dataset, output: str | None, plot: str | None, as_json: bool) -> None:
    """Print a result's summary or its JSON, and write what -o and --plot ask for."""
    if as_json:
        print_json(result_json(result))
    else:
        say(summary_of(result))
    write(result, output, plot)


def write(result: xr.Dataset, output: str | None, plot: str | None) -> None:
    if output:
        save(result, output)
        click.echo(f"Wrote {output}", err=True)
    if plot:
        write_figure(presentation_of(result).figure(result), plot)


def write_figure(figure: Figure, path: str) -> None:
    from tbframe.plot import save

    save(figure, path)
    click.echo(f"Wrote {path}", err=True)


@contextmanager
def progress(what: str) -> Iterator[Callable[[int, int], None] | None]:
    """A bar with a rate, on a terminal only, once the work has taken half a second."""
    if not sys.stderr.isatty():
        yield None
        return
    began, bar, done_before = time.monotonic(), None, None

    def update(done: int, total: int) -> None:
        nonlocal bar, done_before
        done_before = done if done_before is None else min(done, done_before)
        elapsed = time.monotonic() - began
        if bar is None and elapsed > 0.5:
            from rich import progress as p
            from rich.console import Console

            columns = (what, p.BarColumn(), p.MofNCompleteColumn(), "{task.fields[rate]}")
            bar = p.Progress(
                *columns, p.TimeRemainingColumn(), console=Console(stderr=True), transient=True
            )
            stack.enter_context(bar).add_task(what, rate="")
        if bar is not None:
            rate = f"{(done - done_before) / elapsed:,.0f}/s"
            bar.update(bar.task_ids[0], completed=done, total=total, rate=rate)

    with ExitStack() as stack:
        yield update
