"""A prior's distribution: from text or from SciPy, in a saved result, and quick to evaluate."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import xlog1py, xlogy

from tbframe.errors import InputError, listing
from tbframe.io.tables.cells import number
from tbframe.typing import Array

# For each family that text may name: SciPy's, with its shapes, location and scale.
_FAMILIES: dict[str, Callable[[float, float], tuple[str, list[float]]]] = {
    "normal": lambda mean, sd: ("norm", [mean, sd]),
    "lognormal": lambda median, sigma: ("lognorm", [sigma, 0, median]),
    "beta": lambda a, b: ("beta", [a, b, 0, 1]),
    "gamma": lambda shape, scale: ("gamma", [shape, 0, scale]),
    "uniform": lambda low, high: ("uniform", [low, high - low]),
}
# SciPy's log-densities up to a constant. Its own take longer than a run of a small model.
_QUICK: dict[str, Callable[..., Array]] = {
    "norm": lambda u: -0.5 * u * u,
    "lognorm": lambda u, s: -0.5 * (np.log(u) / s) ** 2 - np.log(u),
    "beta": lambda u, a, b: xlogy(a - 1, u) + xlog1py(b - 1, -u) + 0 * np.sqrt(u * (1 - u)),
    "gamma": lambda u, a: xlogy(a - 1, u) - u + 0 * np.sqrt(u),
    "uniform": lambda u: 0 * np.sqrt(u * (1 - u)),
}


class Distribution:
    """`recorded` is what a result keeps: text, SciPy's name and numbers, or else just a name."""

    def __init__(self, name: str, given: Any) -> None:
        from scipy import stats

        self.family, self.numbers = "", list[float]()
        self.recorded: Any = given
        if isinstance(given, str):
            self.family, self.numbers = _from_text(name, given)
        elif isinstance(given, dict) and "unsaved" in given:
            raise InputError(f"the fit could not keep its prior for {name!r}; give it again")
        elif isinstance(given, dict) and "scipy" in given:
            self.family, self.numbers = str(given["scipy"]), list(map(float, given["numbers"]))
        elif not hasattr(given, "logpdf") or getattr(given, "numargs", False):
            _from_text(name, given)
        elif family := _scipy_name(given):
            keys = [*(given.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
            values = {"loc": 0, "scale": 1} | dict(zip(keys, given.args, strict=False)) | given.kwds
            if any(np.ndim(values[key]) for key in keys):
                raise InputError(f"priors[{name!r}]: give each element its own, as in k[child]")
            self.family, self.numbers = family, [float(values[key]) for key in keys]
            self.recorded = {"scipy": family, "numbers": self.numbers}
        else:
            self.recorded = {"unsaved": type(given).__name__}
        if self.family and not isinstance(getattr(stats, self.family, 0), stats.rv_continuous):
            raise InputError(f"priors[{name!r}]: SciPy has no distribution {self.family!r}")
        self.frozen = getattr(stats, self.family)(*self.numbers) if self.family else given
        ends = self.frozen.support() if hasattr(self.frozen, "support") else (-np.inf, np.inf)
        self.support = float(ends[0]), float(ends[1])
        if not self.support[0] < self.support[1]:
            raise InputError(f"priors[{name!r}]: {self} is no valid distribution")

    def __str__(self) -> str:
        return described(self.recorded)

    @cached_property
    def quantiles(self) -> Array:
        """From far in one tail to far in the other, or none if it cannot say."""
        inverse = getattr(self.frozen, "ppf", None) or getattr(self.frozen, "icdf", None)
        tail = np.geomspace(1e-9, 0.5, 40)
        return np.array(inverse(np.append(tail, 1 - tail[-2::-1])) if inverse else [], float)


def described(recorded: Any) -> str:
    if isinstance(recorded, str):
        return recorded
    if "prior" in recorded:
        when = "" if recorded["at"] is None else f" at time {recorded['at']:g}"
        return described(recorded["prior"]) + when
    numbers = listing(f"{x:g}" for x in recorded.get("numbers", ()))
    return f"{recorded['scipy']}({numbers})" if "scipy" in recorded else str(recorded["unsaved"])


def _scipy_name(given: Any) -> str:
    """That of its family, if it is a frozen distribution that SciPy can make again."""
    from scipy import stats

    name = getattr(family := getattr(given, "dist", None), "name", "")
    return name if type(getattr(stats, name or "none", None)) is type(family) else ""


def _from_text(name: str, text: Any) -> tuple[str, list[float]]:
    parts = re.fullmatch(r"\s*([\w-]+)\s*\((.+),(.+)\)\s*", text) if isinstance(text, str) else None
    if parts and (family := parts[1].lower().replace("-", "")) in _FAMILIES:
        a, b = (number(part.strip(), ".") for part in parts.groups()[1:])
        if a is not None and b is not None:
            found = _FAMILIES[family](a, b)
            if found[1][-1] > 0 and (min(a, b) > 0 or family in ("normal", "uniform")):
                return found
    raise InputError(
        f"priors[{name!r}] is a SciPy distribution, or one of {listing(_FAMILIES)} with two valid "
        f"numbers, as in 'normal(0.5, 0.1)'; not {text!r:.60}"
    )


def log_densities(distributions: Sequence[Distribution]) -> Callable[[Array], Array]:
    """A function of values over (..., distributions), each up to a constant."""
    return _by_family(distributions, _grouped)


def quick_slopes(distributions: Sequence[Distribution]) -> Callable[[Array], Array] | None:
    """The same for their derivatives, by a complex step, if all are of the quick families."""

    def slope(first: Distribution, numbers: Array) -> Callable[[Array], Any]:
        log, step = _grouped(first, numbers), 1e-20 * numbers[-1]
        return lambda x: log(x + 1j * step).imag / step

    quick = all(each.family in _QUICK for each in distributions)
    return _by_family(distributions, slope) if quick else None


def _by_family(
    distributions: Sequence[Distribution], make: Callable[[Distribution, Array], Any]
) -> Callable[[Array], Array]:
    groups: dict[object, list[int]] = {}
    for index, each in enumerate(distributions):
        groups.setdefault(each.family or each, []).append(index)
    parts: list[Any] = []
    for rows in groups.values():
        first = distributions[rows[0]]
        numbers = np.transpose([distributions[row].numbers for row in rows])
        parts.append((np.array(rows) if len(groups) > 1 else slice(None), make(first, numbers)))

    def evaluate(values: Array) -> Array:
        found = np.empty_like(values)
        for rows, function in parts:
            found[..., rows] = function(values[..., rows])
        return np.where(np.isnan(found), -np.inf, found)

    return evaluate


def _grouped(first: Distribution, numbers: Array) -> Callable[[Array], Any]:
    if first.family in _QUICK:
        *shapes, location, scale = numbers
        return lambda x: _QUICK[first.family]((x - location) / scale, *shapes)
    if first.family:
        return lambda x: first.frozen.dist.logpdf(x, *numbers)
    return lambda x: np.reshape(first.frozen.logpdf(x.ravel()), x.shape)
