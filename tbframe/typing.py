"""What may be passed to tbframe's functions, for use in type annotations."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, Protocol, TypeAlias, TypedDict

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[np.float64]
"""An array of double-precision numbers."""

PathLike: TypeAlias = str | os.PathLike[str]
"""The path of a file."""

Value: TypeAlias = ArrayLike | xr.DataArray | pd.Series | pd.DataFrame | Mapping[str, ArrayLike]
"""A number, an array over the model's dimensions, a batch, or a series of times and values."""

Values: TypeAlias = Mapping[str, Value] | xr.Dataset | None
"""Values by name, or a design, fit, posterior or plan that holds them."""

Progress: TypeAlias = Callable[[int, int], None]
"""A function that is called with the work done so far and the total."""

TableSource: TypeAlias = pd.DataFrame | PathLike
"""A table, or the path of its file."""


class Quantiles(Protocol):
    """A distribution to sample from, such as a frozen one of `scipy.stats`."""

    def ppf(self, q: ArrayLike, /) -> ArrayLike: ...


class Density(Protocol):
    """A prior, such as a frozen distribution of `scipy.stats`."""

    def logpdf(self, x: ArrayLike, /) -> ArrayLike: ...


Prior: TypeAlias = str | Density | Mapping[str, object]
"""Text such as ``"normal(2, 0.5)"``, a distribution, or a mapping of ``prior`` and ``time``."""

Range: TypeAlias = tuple[float, float] | tuple[float, float, Literal["log"]] | Quantiles
"""What a design samples: uniformly, uniformly in the logarithm, or from a distribution."""


class Observed(TypedDict, total=False):
    """How `fit` compares one quantity with one column."""

    column: str
    trials: float | str
    likelihood: str
    sd: float | str | None
    low: str
    high: str
    period: float | str | None
    where: Mapping[str, object]
    table: int
    time: str | Sequence[str]
    weeks: str
    fiscal_start: int


class SolverOptions(TypedDict, total=False):
    """The method of integration and its settings, as `simulate` takes them."""

    method: str
    dt: float | None
    rtol: float | None
    atol: float | None
    max_steps: int | None


class SearchOptions(TypedDict, total=False):
    """The settings of the search for a plan, as `optimize_control` takes them."""

    guess: Values
    method: str
    tolerance: float | None
    max_iterations: int
