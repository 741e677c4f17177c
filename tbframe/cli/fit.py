"""`tbframe fit`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import click

import tbframe as tb
from tbframe.cli import display, options
from tbframe.errors import InputError
from tbframe.io.tables import selection as tables
from tbframe.io.tables.reader import Options, read
from tbframe.reporting.presentations import summary_of


@click.command()
@options.model
@click.argument("paths", metavar="TABLE...", nargs=-1, required=True)
@options.values
@click.option(
    "--observe",
    multiple=True,
    required=True,
    metavar="EXPRESSION=COLUMN",
    help="Or =LOW..HIGH, for two columns that give only a range.",
)
@click.option("--estimate", multiple=True, required=True, metavar="NAME=LOW:HIGH")
@click.option("--time", metavar="LIST", help="The column of times, years or dates in each table.")
@options.where
@click.option(
    "--likelihood",
    help="least-squares, gaussian, log-normal, poisson, negative-binomial or binomial.",
)
@click.option("--likelihood-of", multiple=True, metavar="COLUMN=NAME", help="For one column.")
@click.option("--sd", multiple=True, metavar="COLUMN=SD", help="A number, or another column.")
@click.option("--trials", multiple=True, metavar="COLUMN=TESTED", help="For a binomial column.")
@click.option("--period", multiple=True, metavar="COLUMN=PERIOD", help="What each count covers.")
@click.option("--origin", metavar="YEAR", help="The year or date at the model's start.")
@click.option("--end", type=float, help="A later end for the model.")
@click.option("--starts", type=int, help="Seeded starts [8].")
@click.option("--seed", type=int, default=0)
@click.option("--max-iterations", type=int)
@click.option("--profiles/--no-profiles", default=True, help="Profile-likelihood intervals.")
@click.option("--sample", "sampled", is_flag=True, help="Go on to the posterior, and save that.")
@click.option("--prior", multiple=True, metavar="NAME=PRIOR", help="Such as beta=normal(0.5,0.1).")
@click.option("--mode", is_flag=True, help="With --prior, stop at the posterior's mode.")
@click.option("--sampler", help="nuts or emcee [nuts, if the model has a gradient].")
@click.option("--draws", type=int, default=200, help="Kept from each chain [200].")
@click.option("--max-steps", type=int, default=20_000, help="Of the sampler [20000].")
@options.calendar
@options.reading
@options.results
def fit(
    source: str,
    paths: Sequence[str],
    assignments: Sequence[str],
    where: Sequence[str],
    sampled: bool,
    prior: Sequence[str],
    mode: bool,
    sampler: str | None,
    draws: int,
    max_steps: int,
    output: str | None,
    plot: str | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Fit a model to CSV files or workbooks. Exits with 1 if it does not converge."""
    model, values = options.load(source, assignments)
    frames = _tables(paths, where, {key: given.pop(key) for key in options.READING})
    by_column = {key: given.pop(key) for key in ("sd", "trials", "period")}
    by_column["likelihood"] = given.pop("likelihood_of")
    given["observe"], priors = (
        _observed(given["observe"], by_column),
        options.pairs(prior, "--prior"),
    )
    given["priors"] = priors if mode else None
    bounds = options.pairs(given["estimate"], "--estimate")
    given["estimate"] = {
        name: options.span(text, f"--estimate {name}") for name, text in bounds.items()
    }
    given["time"] = given["time"] and options.words(given["time"])
    arguments: dict[str, Any] = values | {k: v for k, v in given.items() if v is not None}
    with display.progress("fitting") as progress:
        result = tb.fit(model, frames, progress=progress, **arguments)
    if sampled or (prior and not mode):
        if not as_json:
            display.say(summary_of(result))
            click.echo()
        with display.progress("sampling") as progress:
            result = tb.sample(
                result,
                priors=priors,
                sampler=sampler,
                draws=draws,
                max_steps=max_steps,
                seed=given["seed"],
                progress=progress,
            )
    display.present(result, output, plot, as_json)
    if not result["converged"]:
        raise SystemExit(1)


def _tables(paths: Sequence[str], where: Sequence[str], reading: dict[str, Any]) -> list[Any]:
    """Each condition applies to the tables that have its column."""
    wanted = options.conditions(where)
    if len(paths) == 1:
        return [tb.read_table(paths[0], where=wanted, **reading)]
    frames, unused = [], set(wanted)
    for path in paths:
        frame = read(path, None, Options(**reading, labels=True))[0]
        own = {name: v for name, v in wanted.items() if tables.matching(name, frame.columns)}
        frames.append(tables.select(frame, own, path))
        unused -= own.keys()
    for name in unused:
        tables.column(frames[0], name, paths[0])
    return frames


def _observed(observe: Sequence[str], by_column: dict[str, Sequence[str]]) -> dict[str, Any]:
    specs: list[tuple[str, dict[str, Any]]] = []
    for text in observe:
        expression, _, name = (part.strip() for part in text.rpartition("="))
        if not (expression and name):
            raise InputError(f"--observe {text}: expected EXPRESSION=COLUMN")
        low, ranged, high = name.partition("..")
        specs.append(
            (
                expression,
                {"low": low, "high": high} if ranged and low and high else {"column": name},
            )
        )
    for key, texts in by_column.items():
        for name, text in options.pairs(texts, f"--{key}").items():
            found = [
                spec
                for _, spec in specs
                if tables.matching(name, [spec.get("column") or spec["low"]])
            ]
            if not found:
                raise InputError(f"--{key}: no --observe has the column {name!r}")
            for spec in found:
                spec[key] = options.number(text, f"--{key}") if text[0] in "0123456789.-" else text
    return {key: [spec for other, spec in specs if other == key] for key, _ in specs}
