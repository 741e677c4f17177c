"""`compare_fits`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from tbframe.errors import InputError, warn
from tbframe.results.kinds import Kind, require_kind
from tbframe.results.provenance import recorded


def compare_fits(fits: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Rank fits of the same data by Akaike's information criterion (AIC).

    Parameters
    ----------
    fits : mapping
        Results of `fit`, under names of your choosing.

    Returns
    -------
    xarray.Dataset
        Over ``fit``, the best first: ``aic``, ``delta_aic`` and the Akaike ``weight``.

    References
    ----------
    * Akaike (1974), IEEE Transactions on Automatic Control 19, 716-723.

    Examples
    --------
    >>> import pandas as pd
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> table = pd.DataFrame({"time": [1, 2, 3, 4], "ill": [171, 243, 322, 431]})
    >>> options = {"observe": {"I": "ill"}, "estimate": {"beta": (0, 5)}, "likelihood": "poisson"}
    >>> fit = tb.fit(model, table, **options)
    >>> other = tb.fit(model, table, **options | {"estimate": {"beta": (0, 5), "I": (1, 500)}})
    >>> tb.compare_fits({"beta": fit, "beta and I": other})["fit"].values.tolist()
    ['beta', 'beta and I']
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("compare_fits takes a mapping of names to fits")
    first = next(iter(fits.values()))
    for name, each in fits.items():
        require_kind(each, Kind.FIT, "compare_fits takes results of fit")
        if not np.array_equal(np.sort(each["observed"]), np.sort(first["observed"])):
            raise InputError(f"AIC compares fits of the same data, and {name!r} has other data")
        if recorded(each, "settings").get("priors"):
            warn(f"the fit {name!r} has priors, and AIC is meant for maximum likelihood")
        if not each["converged"]:
            warn(f"the fit {name!r} did not converge, so its AIC may be too high")
    aic = np.array([float(each["aic"]) for each in fits.values()])
    weight = np.exp((aic.min() - aic) / 2)
    columns = {"aic": aic, "delta_aic": aic - aic.min(), "weight": weight / weight.sum()}
    attrs = {"tbframe_format": first.attrs["tbframe_format"], "kind": Kind.FIT_COMPARISON.value}
    return xr.Dataset(
        {n: ("fit", c) for n, c in columns.items()}, {"fit": list(fits)}, attrs
    ).sortby("aic")
