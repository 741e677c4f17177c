"""`to_arviz`: a posterior as ArviZ's `InferenceData`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from tbframe.calibration.estimates import Estimates
from tbframe.calibration.joint import JointLikelihood
from tbframe.calibration.log_posterior import saved_series
from tbframe.calibration.predictor import Predictor
from tbframe.calibration.samplers import library
from tbframe.errors import InputError
from tbframe.model.elements import whole_name
from tbframe.results.kinds import Kind, require_kind
from tbframe.results.provenance import TABLES, given_values, recorded, stated_model
from tbframe.solve.limits import whole_number

if TYPE_CHECKING:
    from arviz import InferenceData


def to_arviz(posterior: xr.Dataset, *, seed: int = 0) -> InferenceData:
    """Convert a posterior for ArviZ, whose `summary`, `loo` and plots then work on it.

    It needs the ``bayes`` extra.

    Parameters
    ----------
    posterior : xarray.Dataset
        A result of `sample`.
    seed : int, default 0
        Of the predictive draws.

    Returns
    -------
    arviz.InferenceData
        Its ``posterior`` has each estimate, the noise and R0. Its ``log_likelihood``,
        ``posterior_predictive`` and ``observed_data`` each have ``observed``, over ``observation``.

    Examples
    --------
    >>> import pandas as pd
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> table = pd.DataFrame({"time": [1, 2, 3, 4], "ill": [171, 243, 322, 431]})
    >>> options = {"observe": {"I": "ill"}, "estimate": {"beta": (0, 5)}, "likelihood": "poisson"}
    >>> data = tb.to_arviz(tb.sample(tb.fit(model, table, **options)))
    >>> data.log_likelihood["observed"].shape
    (4, 200, 4)
    """
    require_kind(posterior, Kind.POSTERIOR, "to_arviz takes a result of sample")
    if posterior["estimate"].dims != ("chain", "draw", "parameter"):
        raise InputError("to_arviz needs a posterior over chain and draw")
    arviz, model, series = library("arviz"), stated_model(posterior), saved_series(posterior)
    labels, theta = posterior["parameter"].values.tolist(), posterior["estimate"].values
    first = posterior.isel(chain=0, draw=0)
    values = {key: given_values(first, key) for key in TABLES}
    entries: dict[str, Any] = {**model.parameters, **model.compartments, **model.controls}
    ranges = {
        x: (entries[whole_name(x)].min, getattr(entries[whole_name(x)], "max", np.inf))
        for x in labels
    }
    predictor = Predictor(
        Estimates(model, ranges, values), series, recorded(posterior, "settings")["rtol"]
    )
    likelihood, over = JointLikelihood(series), ("chain", "draw", "observation")
    noise = posterior["noise"].values if "noise" in posterior else theta[..., :0]
    with np.errstate(all="ignore"):
        predicted = predictor.batch(theta.reshape(-1, len(labels))).reshape(*theta.shape[:2], -1)
        logs = likelihood.pointwise(predicted, noise)
        new = likelihood.draw(
            predicted, noise, np.random.default_rng(whole_number(seed, "seed", 0))
        )
    names = [*labels, *(term.label for term in likelihood.terms)]
    drawn = dict(zip(names, np.moveaxis(np.concatenate([theta, noise], -1), -1, 0), strict=True))
    if "r0" in posterior and "r0" not in drawn:
        drawn["r0"] = posterior["r0"].transpose(*over[:2]).values
    stats = {"lp": "log_posterior", "diverging": "nuts_diverging", "energy": "nuts_energy"}
    coords = {dim: np.arange(size) for dim, size in zip(over, logs.shape, strict=True)}

    def group(arrays: dict[str, np.ndarray], dims: tuple[str, ...]) -> xr.Dataset:
        return xr.Dataset({n: (dims, x) for n, x in arrays.items()}, {d: coords[d] for d in dims})

    return arviz.InferenceData(
        posterior=group(drawn, over[:2]),
        sample_stats=group(
            {n: posterior[v].values for n, v in stats.items() if v in posterior}, over[:2]
        ),
        log_likelihood=group({"observed": logs}, over),
        posterior_predictive=group({"observed": new}, over),
        observed_data=group({"observed": likelihood.observed}, over[2:]),
        constant_data=group(
            {n: posterior[n].values for n in ("data_time", "series", "element")}, over[2:]
        ),
    )
