"""`equilibria`: the states at rest, with their eigenvalues and stability."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from tbframe.analysis.autonomous import AutonomousSystem
from tbframe.analysis.equilibrium_search import EquilibriumSearch
from tbframe.analysis.layout import Layout, fixed_layout
from tbframe.errors import InputError, warn
from tbframe.model.model import Model
from tbframe.results.builder import ResultBuilder
from tbframe.results.kinds import Kind
from tbframe.solve.limits import whole_number
from tbframe.typing import Array, Values

MAX_COMPARTMENTS = 1000
MAX_HURWITZ = 15
"""Past this order the determinants lose their sign to rounding, and are left out."""
ZERO = 1e-11
"""A real part counts as zero below this share of the largest eigenvalue."""


def equilibria(
    model: Model,
    *,
    parameters: Values = None,
    initial: Values = None,
    controls: Values = None,
    time: float | None = None,
    starts: int | None = None,
) -> xr.Dataset:
    """The non-negative equilibria, or steady states, with their eigenvalues and local stability.

    A total that the model conserves keeps its initial value, and stability is judged among the
    states that have that total. One point stands for each continuum of equilibria. A sink on which
    nothing depends, such as a count of deaths, may keep filling while all else rests. It is then
    NaN.

    Parameters
    ----------
    model : Model
        The model, from `load_model` or `Model`.
    parameters : mapping or Dataset, optional
        Parameter values by name, in place of the model's own, or a fit. One set, not a batch.
    initial : mapping or Dataset, optional
        Initial values of compartments by name, in place of the model's own.
    controls : mapping or Dataset, optional
        Values of controls by name, or a plan from `optimize_control`. The others stay at their
        defaults.
    time : float, optional
        The time at which to hold rates that vary in time. Required if any does.
    starts : int, optional
        The number of starting points for each pattern of empty compartments. By default 200, and
        fewer for a large model.

    Returns
    -------
    xarray.Dataset
        Over ``equilibrium``, by rising number infected: the compartments, ``disease_free``,
        ``stable``, ``stability``, ``continuum``, ``zero_eigenvalues``, ``eigenvalue_real``,
        ``eigenvalue_imag`` and the Routh-Hurwitz determinants, ``hurwitz``.

    Notes
    -----
    The search is Newton's method from many seeded starts. It finds unstable states as readily as
    stable ones, but cannot prove that there are no others. Stability comes from the eigenvalues of
    the exact Jacobian.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> found = tb.equilibria(model)
    >>> found["I"].values.round(1), found["stable"].values
    (array([  0. , 364.9]), array([False,  True]))
    """
    ode = AutonomousSystem(model, parameters, initial, controls, time)
    start = ode.single("equilibria")
    search, found, continuum = find_equilibria(ode, fixed_layout(ode, start[None]), start, starts)
    if not len(found):
        warn(f"{model.name}: no non-negative equilibrium was found; it may never come to rest")
    if any(continuum):
        warn(f"{model.name} has a continuum of equilibria, for which one point stands")
    count, size = found.shape
    spectra = np.reshape(
        [eigenvalues(j, search.conserved) for j in jacobians(ode, search.layout, found)],
        (count, size - len(search.conserved)),
    )
    verdicts = [verdict(values) for values in spectra]
    whole = np.sort_complex(np.pad(spectra, ((0, 0), (0, len(search.conserved)))))
    zero = abs(whole) <= ZERO * abs(whole).max(axis=1, keepdims=True)

    result = ResultBuilder(ode.inputs, Kind.EQUILIBRIA, ode.settings)
    result.attrs["conserved_totals"] = len(search.conserved) - int(ode.idle.sum())
    ode.add_compartments(result, ("equilibrium",), with_sinks(ode, found, start))
    for name, values in {
        "disease_free": ~found[:, ode.infected].any(axis=1) & bool(model.infected),
        "stable": np.array([each == "stable" for each in verdicts], bool),
        "stability": np.array(verdicts, object),
        "continuum": np.array(continuum, bool),
        "zero_eigenvalues": zero.sum(axis=1),
    }.items():
        result.add(name, ("equilibrium",), values, {})
    result.add("eigenvalue_real", ("equilibrium", "eigenvalue"), whole.real, {})
    result.add("eigenvalue_imag", ("equilibrium", "eigenvalue"), whole.imag, {})
    if 0 < spectra.shape[1] <= MAX_HURWITZ:
        minors = np.reshape([_hurwitz(values) for values in spectra], spectra.shape)
        result.add("hurwitz", ("equilibrium", "hurwitz_order"), minors, {})
        result.coords["hurwitz_order"] = xr.Variable(
            "hurwitz_order", 1 + np.arange(spectra.shape[1])
        )
    return result.build()


def find_equilibria(
    ode: AutonomousSystem, layout: Layout, start: Array, starts: int | None
) -> tuple[EquilibriumSearch, Array, list[bool]]:
    """The search, the equilibria in order, and which stand for a continuum."""
    if ode.size > MAX_COMPARTMENTS:
        raise InputError(
            f"{ode.size:,} compartments are past this search's limit of {MAX_COMPARTMENTS:,}"
        )
    if starts is None:
        starts = int(np.clip(2e5 / ode.size**2, 6, 200))
    with np.errstate(all="ignore"):
        search = EquilibriumSearch(ode, layout, start)
        found: list[tuple[Array, bool]] = []
        families = set()
        for x in search.run(whole_number(starts, "starts", 2, 100_000)):
            family = (x[ode.infected] != 0).tobytes()
            if not (continuum := search.on_a_continuum(x)) or family not in families:
                found.append((x, continuum))
            if continuum:
                families.add(family)
    found.sort(key=lambda each: (each[0][ode.infected].sum(), np.count_nonzero(each[0]), *each[0]))
    return search, np.reshape([x for x, _ in found], (-1, ode.size)), [c for _, c in found]


def with_sinks(ode: AutonomousSystem, x: Array, start: Array) -> Array:
    """A sink that keeps filling has no value at rest. One that does not keeps its initial value."""
    return np.where(ode.filling(x), np.nan, np.where(ode.idle, start, x))


def jacobians(ode: AutonomousSystem, layout: Layout, x: Array) -> Array:
    """Where others live, nobody is infected in a stratum where nobody is."""
    slopes, vacant = ode.jacobian(x), layout.vacant(x) & x.any(axis=1, keepdims=True)
    if vacant.any():
        new = ode.slopes("transmission", ode.system.infections, x)
        slopes = np.where(vacant[..., None], slopes - new, slopes)
        slopes[~vacant[..., None] & vacant[:, None]] = 0
    return slopes


def free_directions(conserved: Array) -> Array:
    """Orthonormal columns along which no conserved total changes."""
    return (
        np.linalg.svd(conserved)[2][len(conserved) :].T
        if len(conserved)
        else np.eye(conserved.shape[1])
    )


def eigenvalues(jacobian: Array, conserved: Array) -> Any:
    """Those of the Jacobian, less a zero for each conserved total. NaN where it is not finite."""
    if not np.isfinite(jacobian).all() or abs(jacobian).max() > 1e30:
        return np.full(len(jacobian) - len(conserved), np.nan + 0j)
    basis = free_directions(conserved)
    values = np.linalg.eigvals(basis.T @ jacobian @ basis) + 0j
    return np.where(abs(values) < 1e-14 * abs(np.diagonal(jacobian)).max(), 0, values)


def verdict(values: Any) -> str:
    noise = ZERO * abs(values).max(initial=0)
    if (values.real > noise).any():
        return "saddle" if (values.real < -noise).any() else "unstable"
    return "stable" if (values.real < -noise).all() else "undecided"


def _hurwitz(values: Any) -> list[float]:
    """The leading minors of the Hurwitz matrix of the characteristic polynomial."""
    order = len(values)
    row, column = np.indices((order, order))
    matrix = np.pad(np.poly(values).real, order)[order + 2 * column - row + 1]
    return [float(np.linalg.det(matrix[:size, :size])) for size in range(1, order + 1)]
