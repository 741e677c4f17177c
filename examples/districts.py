"""A host program: three districts coupled by migration, each with prevention set by feedback."""

import numpy as np
import xarray as xr

import tbframe as tb

DISTRICTS = ["city", "suburbs", "country"]
MOVES = np.array([[0, 0.05, 0.01], [0.08, 0, 0.02], [0.03, 0.02, 0]])  # A year, from row to column.
MONTH = 1 / 12


def run(gain: float, years: int = 10) -> tb.Stepper:
    seeds = xr.DataArray([131.0, 10.0, 0.0], coords={"district": DISTRICTS})
    districts = tb.Stepper(tb.load_model("fatmawati2020"), initial={"I": seeds})
    people = districts.array  # Over (district, compartment), and not a copy.
    for _ in range(12 * years):
        prevalence = districts.state["I"] / people.sum(axis=1)
        districts.controls["u1"] = np.minimum(1, gain * prevalence)
        districts.advance(MONTH)
        people += MONTH * (MOVES.T @ people - MOVES.sum(axis=1)[:, None] * people)
    return districts


if __name__ == "__main__":
    for gain in (0, 30):
        active = dict(zip(DISTRICTS, run(gain).state["I"].round().tolist(), strict=True))
        print(f"Active TB after ten years with a gain of {gain}: {active}")
