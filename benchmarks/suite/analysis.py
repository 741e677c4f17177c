import numpy as np
import xarray as xr

import tbframe as tb


class Analysis:
    params = ("fatmawati2020", "keraman2014", "qomariyah2022", "rohaeti2015")
    param_names = ("model",)

    def setup(self, name: str) -> None:
        self.model, random = tb.load_model(name), np.random.default_rng(0)
        varied = ("mu", "beta" if "beta" in self.model.parameters else "beta1")
        self.sets = {
            n: xr.DataArray(random.uniform(0.01, 0.1, 100_000), dims="run") for n in varied
        }
        self.time_equilibria(name)

    def time_r0_of_100000_sets(self, name: str) -> None:
        tb.r0(self.model, parameters=self.sets)

    def time_equilibria(self, name: str) -> None:
        tb.equilibria(self.model)
