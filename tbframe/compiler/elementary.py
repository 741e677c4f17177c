"""exp, log, pow, sin, cos and tanh as vector code, within 2 ulp over their whole range.

Each reduces its argument to a short interval and evaluates a polynomial there. Every lane goes
through the same operations at every width, so its bits depend on its own arguments alone. Zeros,
infinities and NaN give what C99 prescribes.

Where 53 bits are too few, a number is a `Pair`: the sum of a double and a small correction.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache
from math import factorial, floor, inf, nan

from tbframe.compiler.coefficients import LN2, PI, economised, split
from tbframe.compiler.ir import Value

Pair = tuple[Value, Value]

# Adding this rounds a number below 2^51 to a whole one, which the sum's lowest bits then hold.
_ROUNDER = 1.5 * 2**52
_SIGN = -(1 << 63)
_SMALLEST_NORMAL = sys.float_info.min
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
# The first part has 42 bits, so its product with any exponent of a double is exact.
_LN2_HIGH, _LN2_LOW = split(LN2, 42)
# The first three parts have 33 bits, so their products with a whole number below 2^20 are exact.
_HALF_PI = split(PI / 2, 32, 65, 98)
_LARGE_ANGLE = 2.0**20

# For each polynomial: the nth coefficient of its series, its interval and its number of terms.
_SERIES: dict[str, tuple[Callable[[int], Fraction], float, float, int]] = {
    # exp(r) = 1 + r + r^2 P(r)
    "exp": (lambda n: Fraction(1, factorial(n + 2)), -0.347, 0.347, 11),
    # 2 atanh(s) = 2s + s^3 P(s^2)
    "log": (lambda n: Fraction(2, 2 * n + 3), 0, 0.0295, 7),
    # 2 atanh(s) = 2s + 2s^3/3 + s^5 P(s^2)
    "pow": (lambda n: Fraction(2, 2 * n + 5), 0, 0.0295, 8),
    # sin(r) = r + r^3 P(r^2)
    "sin": (lambda n: Fraction(-((-1) ** n), factorial(2 * n + 3)), 0, 0.617, 7),
    # cos(r) = 1 - r^2/2 + r^4 P(r^2)
    "cos": (lambda n: Fraction((-1) ** n, factorial(2 * n + 4)), 0, 0.617, 6),
}


# Arithmetic.


def _mad(a: Value, b: Value | float, c: Value | float) -> Value:
    """a*b + c, where it does no harm if the product is rounded."""
    return a.code.intrinsic("fma", a, a.like(b), a.like(c)) if a.code.fma else a * b + c


def _halves(a: Value) -> Pair:
    """Veltkamp's split, into parts so short that the product of any two is exact."""
    scaled = a * (2.0**27 + 1)
    high = scaled - (scaled - a)
    return high, a - high


def _product(a: Value, b: Value) -> Pair:
    """a*b exactly, by Dekker's method if there is no fused multiply-add."""
    rounded = a * b
    if a.code.fma:
        return rounded, _mad(a, b, -rounded)
    (a1, a2), (b1, b2) = _halves(a), _halves(b)
    return rounded, a1 * b1 - rounded + a1 * b2 + a2 * b1 + a2 * b2


def _remainder(c: Value, a: Value, b: Value) -> Value:
    """c - a*b, where the two nearly cancel."""
    if a.code.fma:
        return _mad(-a, b, c)
    rounded, error = _product(a, b)
    return c - rounded - error


def _sum(a: Value, b: Value) -> Pair:
    """a + b exactly, if `a` is the larger or is a multiple of the last place of `b`."""
    rounded = a + b
    return rounded, a - rounded + b


def _clamped(x: Value, limit: float) -> Value:
    """NaN stays NaN."""
    x = (x > limit).choose(limit, x)
    return (x < -limit).choose(-limit, x)


@cache
def _coefficients(name: str) -> Sequence[float]:
    return economised(*_SERIES[name])


def _polynomial(name: str, x: Value) -> Value:
    """By Estrin's scheme, for its short chains. The constant is added last, to round only once."""
    first, *terms = map(x.like, _coefficients(name))
    power = x
    while len(terms) > 1:
        paired = [_mad(terms[i + 1], power, terms[i]) for i in range(0, len(terms) - 1, 2)]
        terms, power = paired + terms[2 * len(paired) :], power * power
    return _mad(terms[0], x, first)


# Exponentials.


def _exp_parts(x: Value, correction: Value | None = None) -> tuple[Value, Value, Value]:
    """k, a and b, where exp(x + correction) = 2^k (1 + a + b). k is in the low bits of an i64."""
    rounded = _mad(x, float(1 / LN2), _ROUNDER)
    k = rounded - _ROUNDER
    high = _mad(k, -_LN2_HIGH, x)
    low = k * -_LN2_LOW if correction is None else _mad(k, -_LN2_LOW, correction)
    r = high + low
    return rounded.bits(), high, _mad(r * r, _polynomial("exp", r), low)


def exp(x: Value, correction: Value | None = None) -> Value:
    k, a, b = _exp_parts(_clamped(x, 750), correction)
    high, low = _sum(x.like(1), a)
    # 2^k may not be a double, so it is applied as two factors. The second overflows or underflows.
    exponents = k + 2 * 1023
    half = exponents >> 1
    return (high + (low + b)) * (half << 52).as_double() * ((exponents - half) << 52).as_double()


def tanh(x: Value) -> Value:
    """n/(n + 2), where n = exp(2|x|) - 1. Beyond 20 that rounds to 1."""
    k, a, b = _exp_parts(_clamped(abs(x) * 2, 40))
    scale = ((k + 1023) << 52).as_double()
    n, n_low = _sum(scale - 1, scale * a)
    n, n_low = _sum(n, _mad(scale, b, n_low))
    d, d_low = _sum(x.like(2), n)
    inverse = x.like(1) / d
    quotient = n * inverse
    left = _remainder(n, quotient, d) + _mad(-quotient, d_low + n_low, n_low)
    return x.code.intrinsic("copysign", _mad(left, inverse, quotient), x)


# Logarithms and powers.


def _log_parts(x: Value) -> tuple[Value, Value, Value]:
    """k, f and s, where |x| = 2^k (1 + f), and log(1 + f) = 2 atanh(s) with |s| below 0.172."""
    x = abs(x)
    bits = x.code.rarely(x < _SMALLEST_NORMAL, lambda: (x * 2.0**54).bits() - (54 << 52), x.bits())
    offset = bits - _ROOT_HALF_BITS
    # The exponent, made positive, goes into the low bits of 2^52. That converts it to a double.
    k = (((offset ^ _SIGN) >> 52) | x.like(2.0**52).bits()).as_double() - (2.0**52 + 2048)
    mantissa = ((offset & ((1 << 52) - 1)) + _ROOT_HALF_BITS).as_double()
    f = mantissa - 1
    return k, f, f / (mantissa + 1)


def _positive_and_finite(x: Value) -> Value:
    return (x > 0) & (x < inf)


def log(x: Value) -> Value:
    k, f, s = _log_parts(x)
    square = s * s
    # As 2s = f - s*f, the largest term is f, which has no rounding error.
    high, low = _sum(k * _LN2_HIGH, f)
    rest = _mad(square, _polynomial("log", square), -f)
    return x.code.rarely(
        ~_positive_and_finite(x),
        lambda: x.test("oeq", 0).choose(-inf, (x < 0).choose(nan, x)),
        high + _mad(s, rest, _mad(k, _LN2_LOW, low)),
    )


def _long_log(x: Value) -> Pair:
    """log|x| to about 64 bits, since a power multiplies its relative error by up to 745."""
    k, f, s = _log_parts(x)
    square, square_low = _product(s, s)
    cube, cube_low = _product(s, square)
    thirds, thirds_low = split(Fraction(2, 3), 53)
    factor, factor_low = _sum(x.like(thirds), square * _polynomial("pow", square))
    term, low = _product(cube, factor)
    low = _mad(cube, factor_low + _mad(square_low, 0.4, thirds_low), low)
    # What rounding took from s, times the slope of 2 atanh(s), is this remainder over 1 + s.
    lost = _remainder(f - s * 2, s, f) * (1 - s)
    small = _mad(lost, _mad(square, square, square + 1), k * _LN2_LOW)
    high, first_low = _sum(k * _LN2_HIGH, s * 2)
    high, second_low = _sum(high, term)
    small = _mad(_mad(s, square_low, cube_low), factor, small + first_low)
    return high, small + low + second_low


def power(x: Value, y: Value) -> Value:
    high, low = _long_log(x)
    bounded = _clamped(y, 2.0**70)  # This overflows or underflows with any base but 1.
    exponent, correction = _product(bounded, high)
    correction = (abs(exponent) > 750).choose(0, _mad(bounded, low, correction))
    size = exp(exponent, correction)
    unusual = ~_positive_and_finite(x) | y.test("uno", y)
    return x.code.rarely(unusual, lambda: _unusual_power(x, y, size), size)


def _unusual_power(x: Value, y: Value, size: Value) -> Value:
    """x^y from `size`, which is |x|^y if x is finite and not zero."""

    def whole(value: Value) -> Value:
        return x.code.intrinsic("floor", value).test("oeq", value)

    ordinary = _positive_and_finite(abs(x))
    size = ordinary.choose(size, (x.test("oeq", 0) ^ (y > 0)).choose(inf, x.like(0)))
    signed = (whole(y) & ~whole(y * 0.5)).choose(x.code.intrinsic("copysign", size, x), size)
    undefined = x.test("uno", y) | (ordinary & (x < 0) & ~whole(y))
    return (y.test("oeq", 0) | x.test("oeq", 1)).choose(1, undefined.choose(nan, signed))


# Sines and cosines.


def _reduced(x: Value) -> Sequence[Value]:
    """k and a Pair r, where x = k*pi/2 + r and |r| is at most pi/4: Cody and Waite's method."""
    rounded = _mad(x, float(2 / PI), _ROUNDER)
    k = rounded - _ROUNDER
    r, first_low = _sum(_mad(k, -_HALF_PI[0], x), k * -_HALF_PI[1])
    r, second_low = _sum(r, k * -_HALF_PI[2])
    return rounded.bits(), r, _mad(k, -_HALF_PI[3], first_low + second_low)


def _reduced_large(x: Value) -> Sequence[Value]:
    """The same for a large scalar, by Payne and Hanek's method.

    The mantissa is multiplied by just those 192 bits of 2/pi that decide the quadrant and the place
    within it. Earlier bits only add whole turns.
    """
    code, bits = x.code, x.bits()
    code.globals.add(f"@two_over_pi = private constant i1408 {floor(2**1280 * 2 / PI)}")
    shift = (1280 - 190 + 1075) - (bits >> 52)
    address = code.emit(f"getelementptr i8, ptr @two_over_pi, {shift >> 3}", "ptr")
    window = code.emit(f"load i256, {address}, align 1", "i256") >> (shift & 7).cast("zext", "i256")
    mantissa = (bits & ((1 << 52) - 1)) | (1 << 52)
    quadrants = window.cast("trunc", "i192") * mantissa.cast("zext", "i192")  # Times 2^190.
    fraction = quadrants << 2  # Read with a sign, it is the distance from the nearest quadrant.

    def digits(place: int) -> Value:
        part = fraction.apply("ashr", 192 - place).cast("trunc", "i64")
        part = part if place == 48 else part & ((1 << 48) - 1)
        return part.cast("sitofp", "double") * 2.0**-place

    high, first_low = _sum(digits(48), digits(96))
    high, second_low = _sum(high, digits(144))
    half_pi, half_pi_low = split(PI / 2, 52)
    r, low = _product(high, x.like(half_pi))
    low = _mad(first_low + second_low, half_pi, _mad(high, half_pi_low, low))
    return ((quadrants + (1 << 189)) >> 190).cast("trunc", "i64"), r, low


def _sine(x: Value, quadrants: int, scalar: Callable[[], str]) -> Value:
    """sin(x + quadrants*pi/2), where x is not negative. Large angles go through `scalar`."""
    code, large = x.code, (x > _LARGE_ANGLE) & (x < inf)
    if code.width == 1:
        k, r, low = code.branch(large, lambda: _reduced_large(x), lambda: _reduced(x))
    else:
        k, r, low = _reduced(x)
    k, square = k + quadrants, r * r
    high, cosine_low = _sum(x.like(1), square * -0.5)
    cosine = high + _mad(square * square, _polynomial("cos", square), _mad(-r, low, cosine_low))
    sine = r + _mad(r * square, _polynomial("sin", square), low * high)
    value = ((k & 1).test("eq", 0).choose(sine, cosine).bits() ^ ((k & 2) << 62)).as_double()
    if code.width == 1:
        return value
    return code.rarely(large, lambda: code.call_on_each_lane(scalar(), x), value)


def write(op: str, arguments: Sequence[Value], scalar: Callable[[], str]) -> Value | None:
    """The graph's operation `op`, or None if it is not one of these functions.

    `scalar` gives the name of the same function for one lane.
    """
    x = arguments[0]
    match op:
        case "exp":
            return exp(x)
        case "log":
            return log(x)
        case "pow":
            return power(*arguments)
        case "tanh":
            return tanh(x)
        case "sin":
            return (_sine(abs(x), 0, scalar).bits() ^ (x.bits() & _SIGN)).as_double()
        case "cos":
            return _sine(abs(x), 1, scalar)
    return None
