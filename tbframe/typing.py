"""What may be passed to tbframe's functions, for type annotations."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[np.float64]
PathLike: TypeAlias = str | os.PathLike[str]

Value: TypeAlias = ArrayLike | xr.DataArray | pd.Series | pd.DataFrame | Mapping[str, ArrayLike]
"""A number, an array over the model's dimensions, a batch, or a series of `times` and `values`."""

Values: TypeAlias = Mapping[str, Value] | xr.Dataset | None
"""Values by name, or a design, fit, posterior or plan that holds them."""

Progress: TypeAlias = Callable[[int, int], None]
"""Called with the work done so far and the total."""
