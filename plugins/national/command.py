"""`tbframe national`."""

import json
import os
import shlex
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click

import tbframe as tb

_FILE = click.Path(dir_okay=False, writable=True, path_type=Path)


def _output(*suffixes: str) -> dict[str, Any]:
    def check(context: click.Context, parameter: click.Parameter, path: Path | None) -> Path | None:
        if path and (path.suffix.lower() not in suffixes or not os.access(path.parent, os.W_OK)):
            raise click.BadParameter(f"give a {' or '.join(suffixes)} file in a writable folder")
        return path

    return {"type": _FILE, "callback": check}


@click.command()
@click.argument("files", metavar="[BURDEN NOTIFICATIONS]", nargs=-1, type=Path)
@click.option("--country", default="IDN", help="An ISO code or a name [IDN].")
@click.option(
    "--budget",
    type=click.FloatRange(0, min_open=True),
    help="USD for the whole plan [1 a person a year].",
)
@click.option("--set", "assignments", multiple=True, metavar="NAME=VALUE", help="Such as a cost.")
@click.option("--until", type=int, help="Fit up to this year, and score the forecast after it.")
@click.option("--draws", type=click.IntRange(2), default=100, help="Refits for the bands [100].")
@click.option("--seed", type=click.IntRange(0), default=0)
@click.option("-o", "--output", **_output(".nc", ".csv"), help="Save the projection.")
@click.option("--save-fit", **_output(".nc"), help="Save the fit, which other commands take.")
@click.option("--plot", **_output(".png", ".pdf", ".svg"), help="Draw it.")
@click.option("--report", **_output(".html"), help="Write an HTML report.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
def national(
    files: Sequence[Path],
    country: str,
    budget: float | None,
    assignments: Sequence[str],
    output: Path | None,
    save_fit: Path | None,
    plot: Path | None,
    report: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Fit the national model to WHO's files, project it to 2035, and plan under a budget.

    The plan only illustrates the method, and is not fit to act on.

    Without files, it uses a small table of WHO's figures for Indonesia.
    """
    from . import findings, study, who

    if len(files) not in (0, 2):
        raise click.UsageError("give WHO's burden file and then its notifications file, or neither")
    values = dict(map(_pair, assignments)) | ({"budget": budget} if budget else {})
    burden, notifications = files or (who.BUNDLED, who.BUNDLED)
    told: Any = []
    try:
        with warnings.catch_warnings(
            record=True, action="always", category=tb.TbframeWarning
        ) as told:
            data = who.read_country(burden, notifications, country)
            who.check_suitability(data)
            found = study.study(data, values=values, progress=_progress, **options)
            scores = findings.scores(found)
            who.caution(study.UNFIT_PLAN)
    finally:
        cautions = list(dict.fromkeys(f"Warning: {each.message}" for each in told))
        for words in cautions:
            click.echo(words, err=True)
    parts = findings.findings(found, scores)
    if as_json:
        table = found.projection.to_dataframe().reset_index().to_json(orient="records")
        printed = {"country": data.attrs["code"], "fit": scores, "projection": json.loads(table)}
        click.echo(json.dumps(printed | {"warning": study.UNFIT_PLAN}))
    else:
        click.echo(
            "\n\n".join(p if isinstance(p, str) else p.to_string(index=False) for p in parts)
        )
    for path, result in ((output, found.projection), (save_fit, found.fit)):
        if path:
            tb.save(result, path)
    if plot:
        tb.plot.save(findings.figure(found), plot)
    if report:
        words_ = [*(p.name for p in files), f"--country={data.attrs['code']}"]
        words_ += [f"--set={name}={value}" for name, value in values.items()]
        words_ += [f"--{key}={value}" for key, value in options.items() if value is not None]
        extras = [*cautions, *parts, findings.figure(found), found.plan]
        tb.report(
            found.fit,
            report,
            extras=extras,
            time=found.last + 0.5,
            command=shlex.join(["tbframe", "national", *words_]),
        )
    for path in filter(None, (output, save_fit, plot, report)):
        click.echo(f"Wrote {path}", err=True)
    if not (found.fit["converged"] and found.plan["converged"]):
        raise SystemExit(1)


def _pair(assignment: str) -> tuple[str, Any]:
    name, _, text = assignment.partition("=")
    try:
        return name.strip(), json.loads(text)
    except ValueError:
        return name.strip(), text


def _progress(steps: Iterable[int]) -> Iterator[int]:
    with click.progressbar(
        steps, label="Refitting", file=sys.stderr, hidden=not sys.stderr.isatty()
    ) as bar:
        yield from bar
