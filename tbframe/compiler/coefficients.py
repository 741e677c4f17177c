"""The constants and polynomials of the elementary functions, derived in exact arithmetic."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from math import floor

BITS = 1400
"""The binary places to which PI and LN2 are computed. All but the last dozen are right."""


def _odd_series(n: int, sign: int) -> Fraction:
    """atan(1/n) if `sign` is -1, and atanh(1/n) if it is 1."""
    total, power, k = 0, (1 << BITS) // n, 0
    while power:
        total += sign**k * (power // (2 * k + 1))
        power, k = power // (n * n), k + 1
    return Fraction(total, 1 << BITS)


PI = 16 * _odd_series(5, -1) - 4 * _odd_series(239, -1)  # Machin's formula.
LN2 = 2 * _odd_series(3, 1)


def split(value: Fraction, *places: int) -> list[float]:
    """Floats that add up to `value`: one that ends at each of these binary places, and the rest."""
    parts = []
    for place in places:
        parts.append(floor(value * 2**place) / 2**place)
        value -= Fraction(parts[-1])
    return [*parts, float(value)]


def economised(
    taylor: Callable[[int], Fraction], low: float, high: float, size: int
) -> list[float]:
    """`size` coefficients, from the constant up, that follow a power series from `low` to `high`.

    This is Chebyshev economisation. Each term beyond those kept is cancelled by a multiple of the
    interval's Chebyshev polynomial of that degree, which spreads the error almost evenly.
    """
    series = [taylor(n) for n in range(size + 5)]
    middle, radius = (Fraction(high) + Fraction(low)) / 2, (Fraction(high) - Fraction(low)) / 2
    zero, chebyshev = Fraction(0), [[Fraction(1)], [-middle / radius, 1 / radius]]
    while len(chebyshev) < len(series):
        before, last = chebyshev[-2:]
        columns = zip([zero, *last], [*last, zero], [*before, zero, zero], strict=True)
        chebyshev.append([2 * (up - middle * same) / radius - old for up, same, old in columns])
    while len(series) > size:
        polynomial = chebyshev[len(series) - 1]
        multiple = series.pop() / polynomial[-1]
        series = [a - multiple * b for a, b in zip(series, polynomial[:-1], strict=True)]
    return [float(a) for a in series]
