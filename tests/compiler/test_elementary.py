"""The emitter's own exp, log, pow, sin, cos and tanh, against 200 bits of mpmath."""

import itertools
import math
import sys
from fractions import Fraction
from functools import cache

import llvmlite.binding as llvm
import mpmath
import numpy as np
import pytest
from native import bits, compiled

from tbframe.compiler import coefficients
from tbframe.compiler.graph import NUMPY
from tbframe.compiler.host import Processor, host
from tbframe.compiler.routines import source

OPS = ("exp", "log", "pow", "sin", "cos", "tanh")
LARGEST, NORMAL, TINY = sys.float_info.max, sys.float_info.min, 5e-324
X86 = host().triple.startswith("x86_64")
# The oldest x86-64 has no fused multiply-add, and no instruction for floor.
PROCESSORS = {"host": host()} | ({"plain": Processor(host().triple, "x86-64", "")} if X86 else {})
on_each_processor = pytest.mark.parametrize("processor", PROCESSORS.values(), ids=PROCESSORS)


def arguments(op, count=300, seed=1):
    """Samples of every range in which the function has a way of its own to go wrong."""
    random = np.random.default_rng(seed)

    def between(low, high):
        return random.uniform(low, high, count)

    def sizes(low, high):
        return np.ldexp(between(1, 2), random.integers(low, high, count))

    def signed(values):
        return values * random.choice([-1, 1], len(values))

    near_one = 1 + signed(sizes(-53, -2))
    if op == "pow":
        roots = random.choice([0.5**0.5, 2**0.5], count) * between(0.99, 1.01)
        bases = [sizes(-1074, 1024), between(0.5, 2), near_one, roots]
        results = [(-746, 710), (-746, -700), (700, 710), (-2, 2)]
        pairs = [(x, between(*logs) / np.log(x + (x == 1))) for x in bases for logs in results]
        pairs += [(between(0, 1), between(-3, 3)), (sizes(-1074, 1024), signed(sizes(-1074, 0)))]
        pairs += [(-between(0, 10), between(-300, 300).round())]
        pairs += [(-1 - sizes(-52, -46), signed(sizes(48, 55)).round())]
        columns = np.concatenate(pairs, axis=1)
    elif op == "log":
        columns = [
            np.concatenate([sizes(-1074, 1024), sizes(-1074, -1020), near_one, sizes(-2, 2)])
        ]
    elif op == "exp":
        ranges = [between(-746, 710), between(-746, -707), between(709, 710), between(-2, 2)]
        columns = [np.concatenate([*ranges, signed(sizes(-1074, 12)), signed(sizes(-60, 0))])]
    elif op == "tanh":
        ranges = [sizes(-1074, 1024), sizes(-60, 0), between(0, 1), between(0, 21)]
        columns = [signed(np.concatenate(ranges))]
    else:
        ranges = [sizes(-1074, 0), between(0, 7), sizes(0, 24), sizes(20, 1024)]
        multiples = sizes(0, 24).round() * (np.pi / 2)
        columns = [signed(np.concatenate([*ranges, multiples, nearest_to_quadrants()]))]
    return np.array(columns)[:, random.permutation(len(columns[0]))]


@cache
def nearest_to_quadrants():
    """For many exponents, a double so close to a multiple of pi/2 that some 53 bits cancel."""
    with mpmath.workprec(1300):
        half_pi = Fraction(int(mpmath.ldexp(mpmath.pi, 1249)), 2**1250)
    found = [math.ldexp(6381956970095103, 797)]  # The closest of all.
    for exponent in [*range(-52, 0), *range(0, 971, 13)]:
        quadrants = Fraction(2) ** exponent / half_pi
        found.append(math.ldexp((quadrants % 1).limit_denominator(2**53).denominator, exponent))
    return np.array(found)


def ulps(op, columns, results):
    """The error of each result, in units of the last place of the true value."""
    errors = []
    with mpmath.workprec(200):
        for result, *args in zip(results.tolist(), *columns.tolist(), strict=True):
            true = getattr(mpmath, "power" if op == "pow" else op)(*args)
            if math.isinf(float(true)):
                errors.append(0 if result == float(true) else math.inf)
            else:
                unit = mpmath.ldexp(1, max(mpmath.frexp(true)[1] - 53, -1074) if true else -1074)
                errors.append(float(abs(result - true) / unit))
    return np.array(errors)


@on_each_processor
@pytest.mark.parametrize("op", OPS)
def test_the_error_is_small_over_the_whole_range(op, processor):
    columns = arguments(op)
    errors = ulps(op, columns, compiled(op, 16, processor=processor)(*columns))
    assert errors.max() < 1.5, columns[:, errors.argmax()]  # The promise is 2.


def special_arguments(op):
    sizes = [0, TINY, NORMAL, 0.5, 1, 2, 2.5, 3, 1e3, 2.0**53 - 1, 2.0**53, 1e300, LARGEST, np.inf]
    values = [np.nan, *(sign * float(size) for size in sizes for sign in (1, -1))]
    return np.array(list(itertools.product(values, repeat=2 if op == "pow" else 1))).T


@on_each_processor
@pytest.mark.parametrize("op", OPS)
def test_zeros_infinities_and_nan_are_as_in_c(op, processor):
    columns = special_arguments(op)
    got = compiled(op, 4, processor=processor)(*columns)
    with np.errstate(all="ignore"):
        wanted = NUMPY[op](*columns)
    exact = ~np.isfinite(wanted) | np.isin(abs(wanted), [0, 1, TINY])
    assert bits(got[exact]).tolist() == bits(wanted[exact]).tolist()
    assert ulps(op, columns[:, ~exact], got[~exact]).max() < 1.5


@on_each_processor
def test_a_power_that_is_a_double_is_exact(processor):
    cases = [(b, n, b**n) for b in range(-40, 41) for n in range(54) if abs(b**n) < 2**53]
    cases += [(n * n, 0.5, n) for n in range(200)] + [(10, n, 10**n) for n in range(23)]
    cases += [(2, n, math.ldexp(1, n)) for n in range(-1074, 1024)]
    cases += [(x, 1, x) for x in (LARGEST, *arguments("log")[0])]
    x, y, wanted = np.array(cases, float).T
    assert compiled("pow", 16, processor=processor)(x, y).tolist() == wanted.tolist()


@on_each_processor
@pytest.mark.parametrize("op", [*OPS, "atan", "factorial"])
def test_a_lane_has_the_same_bits_whatever_its_neighbours(op, processor):
    columns = np.hstack([arguments(op if op in OPS else "exp"), special_arguments(op)])
    alone = bits(compiled(op, 1, processor=processor)(*columns))
    shuffled = np.random.default_rng(0).permutation(len(alone))
    for lanes in (4, 8, 16):
        run = compiled(op, lanes, processor=processor)
        for order in (shuffled, np.argsort(abs(columns[0]))):
            assert (bits(run(*columns[:, order])) == alone[order]).all()


@pytest.mark.parametrize("op", OPS)
def test_the_code_for_arm_fuses_in_hardware_and_calls_no_library(op):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    arm = Processor("aarch64-unknown-linux-gnu", "generic", "")
    machine = llvm.Target.from_triple(arm.triple).create_target_machine(opt=1)
    text = source(arm, op, 1 if op in ("sin", "cos") else 4, False)
    words = machine.emit_assembly(llvm.parse_assembly(text)).split()
    assert {"fmla", "fmadd"} & set(words) and "bl" not in words


def test_pi_and_log_2_have_the_bits_that_large_angles_need():
    with mpmath.workprec(1500):
        for ours, true in ((coefficients.PI, mpmath.pi), (coefficients.LN2, mpmath.ln2)):
            assert abs(mpmath.mpf(ours.numerator) / ours.denominator - true) < mpmath.ldexp(
                1, -1380
            )
