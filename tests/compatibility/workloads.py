"""A broad set of calls, whose results `same_bits.py` compares between two commits.

It uses only what release 1 has. Each case yields results, arrays, numbers or text.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from click.testing import CliRunner

import samples
import tbframe as tb
from tbframe.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
METHODS = {"auto": {}, "rk4": {"method": "rk4", "dt": 0.01}, "implicit": {"method": "implicit"}}
PAPERS = [name for name in tb.list_models() if name != "national"]
RATES = (
    "(t >= 2)*(t < 2.01)*50 - x",
    "where(abs(t - 3.7) < 0.01, 9, 0) - 0.1*x",
    "(t - floor(t) < 0.1) - x",
    "(sin(3*t) > 0.99) - a*x",
    "ramp - a*x",
    "where(t < 35*a, -1, 1)*x*(t < 70*a)",
    "-1e7*a*(x - t) + 1",
    "a*x^2",
    "-2*a",
    "-400*a*x",
    "sqrt(1 - a*t)",
    "where(x > 1.5, -1, 1)*a",
)


def attempt(call, *arguments, **keywords):
    """A call's result, or its error, with its warnings."""
    with warnings.catch_warnings(record=True, action="always") as told:
        try:
            found = call(*arguments, **keywords)
        except tb.TbframeError as error:
            found = repr(error)
    return [found, [str(w.message) for w in told if w.category is tb.TbframeWarning]]


def models():
    yield from map(tb.load_model, tb.list_models())
    yield from map(tb.load_model, sorted(EXAMPLES.glob("*.toml")))


def scalar(rate, end=8):
    ramp = {"times": [1, 1.5, 4], "values": [0, "2*a", 1]}
    return tb.Model(
        time={"end": end},
        compartments={"x": 1},
        parameters={"a": {"value": 1, "max": 4}, "ramp": ramp},
        equations={"x": rate},
        outputs={"y": "ramp/(x - 1)", "total": {"cumulative": "x"}},
    )


def runs(values):
    return xr.DataArray(np.array(values, float), dims="run")


def simulations():
    for model in models():
        span = model.time.end - model.time.start
        for method in ({}, {"rtol": 1e-4}, {"method": "implicit"}, {"atol": 1e-3, "dt": span / 70}):
            yield attempt(tb.simulate, model, **method)
        yield attempt(tb.simulate, model, method="rk4", dt=span / 777)


def hard_runs():
    for rate in RATES:
        model = scalar(rate, 80 if "35" in rate else 8)
        for method in METHODS.values():
            settings = method | {"max_steps": 20_000}
            yield attempt(tb.simulate, model, **settings)
            for count in (2, 4, 7, 21):
                batch = {"a": runs([*np.linspace(0.05, 1.1, count - 1), 5])}
                yield attempt(
                    tb.simulate, model, times=[0, 0.5, 3, 7], parameters=batch, **settings
                )
            yield attempt(tb.simulate, model, parameters={"a": runs([1, 0.9, 0.1])}, **settings)
            yield attempt(tb.simulate, model, **method | {"max_steps": 900})


def batches():
    model = tb.load_model("fatmawati2020")
    design = tb.sobol({"beta": (0.2, 2), "gamma": (0.01, 9, "log"), "I": (1, 200)}, runs=512)
    plans = xr.DataArray([[0, 1], [0.5, 0.2]], coords={"time": [0, 4]}, dims=("time", "plan"))
    for method in list(METHODS.values())[:2]:
        for threads in (1, 2):
            options = {"parameters": design, "threads": threads} | method
            yield tb.simulate(model, controls={"u1": plans}, **options)
            yield tb.simulate(model, summaries=["final", "peak"], **options)
            with tb.sweep(model, output="sweep.nc", chunk=100, **options) as swept:
                yield swept.load()
    yield tb.simulate(model, parameters=design.chunk(run=200), times=[3, 9]).compute()
    for method in ("sobol", "prcc"):
        for outcome in ("r0", "I_peak"):
            ranges = {"beta": (0.3, 1), "k": (0, 1)}
            yield tb.global_sensitivity(
                model, ranges=ranges, method=method, outcome=outcome, runs=64
            )


def strata():
    mixing = [[0.5, 0.5], [0.2, 0.8]]
    aged = tb.stratify(
        tb.load_model("fatmawati2020"),
        dimension="age",
        labels=["child", "adult"],
        ageing=[1 / 15, 0],
        mixing=mixing,
        parameters={"k": [0.05, 0.15]},
    )
    wide = tb.stratify(aged, dimension="place", labels=list("abcdefgh"), controls=["u1"])
    for model in (aged, wide):
        yield model.to_toml()
        yield tb.simulate(model, parameters={"beta": runs(np.linspace(0.3, 1, 5))}, times=[4, 10])
        yield tb.simulate(model, method="rk4", dt=0.1)
        yield attempt(tb.r0, model)
        yield tb.gradient(model, intervals=4)
    yield tb.optimize_control(aged, intervals=5)


def steppers():
    for model in (tb.load_model("fatmawati2020"), scalar(RATES[3]), scalar(RATES[6])):
        name = next(iter(model.parameters))
        for method in METHODS.values():
            for given in (0.5, runs([0.2, 0.3, 0.4, 0.5, 0.6])):
                stepper = tb.Stepper(model, parameters={name: given}, **method)
                for interval in (0, 0.3, 1e-9, 2):
                    yield attempt(stepper.advance, interval), stepper.array.copy()
                    yield dict(stepper.outputs), dict(stepper.parameters)
                    stepper.parameters[name] = 0.7
        stepper = tb.Stepper(model)
        yield stepper.rhs(1.2, stepper.array), stepper.jacobian(1.2, stepper.array)


def analyses():
    for model in models():
        if model.name == "national":
            yield tb.r0(model, time=2020)
            continue
        at = {"time": model.time.start}
        for call in (tb.r0, tb.disease_free_state, tb.r0_sensitivity, tb.equilibria):
            yield attempt(call, model, **at)
        yield attempt(tb.effective_r, model)
        name = next((n for n in model.parameters if n.startswith("beta")), None)
        yield attempt(tb.threshold, model, parameter=name, **at)
        if not model.dims(name or "t"):
            yield attempt(tb.r0, model, parameters={name: runs([0.1, 0.5, 2, np.nan])}, **at)
    for name in PAPERS:
        yield attempt(tb.verify, tb.load_model(name))
    yield tb.r0_formula(tb.load_model("rohaeti2015")).to_latex()
    yield tb.bifurcation(tb.load_model(EXAMPLES / "reinfection.toml"), parameter="beta")


def controls():
    for model in models():
        if model.objective and model.controls and model.name != "national":
            yield attempt(tb.optimize_control, model, intervals=20)
            yield attempt(tb.gradient, model, intervals=7)
            yield attempt(lambda m=model: tb.optimality_system(m).to_text())
    model = tb.load_model("fatmawati2020")
    yield tb.optimize_control(model)
    yield tb.optimize_control(model, intervals=50, method="sweep", active=["u1", "u3"])
    yield attempt(tb.optimize_control, model, intervals=5, parameters={"beta": runs([0.4, -1, 1])})
    yield tb.compare_strategies(model, intervals=10, discount=0.03)
    for rate in ("ramp - x*(t < 3*a)", RATES[3]):
        yield attempt(tb.gradient, scalar(rate), running="x^2", terminal="x")


def fits():
    table = samples.COUNTS.assign(ill=[10, 29, 75, 170, 330, 470], share=np.arange(1, 7) / 14)
    estimate = {"beta": (0, 5), "gamma": (0, 3), "I": (1, 50)}
    names = ("least-squares", "gaussian", "poisson", "negative-binomial")
    observations = [{"cases": {"column": "n", "likelihood": name}} for name in names]
    observations += [
        {
            "cases": {"column": "n", "likelihood": first},
            "I": {"column": "ill", "likelihood": second},
        }
        for first, second in ((0, 0), (3, 2), (2, 3), (1, 0), (3, 3), (2, 1))
        for first, second in [(names[first], names[second])]
    ]
    observations += [{"I/N": {"column": "share", "sd": 0.02}, "new": {"column": "n", "period": 1}}]
    for observe in observations:
        found = attempt(tb.fit, samples.MODEL, table, observe=observe, estimate=estimate, starts=3)
        yield found
        yield attempt(tb.sample, found[0], draws=10, max_steps=40, priors={"I": "gamma(2, 5)"})
    line = pd.DataFrame({"time": np.arange(8.0), "y": [1, 0.5, 1, 1.5, 1.4, 2.2, 3.1, 4.2]})
    for rate in ("ramp - x*(t < 3*a)", "ramp - a*x", RATES[6], RATES[-1]):
        options = {"observe": {"x": "y"}, "estimate": {"a": (0.1, 3)}, "starts": 2}
        yield attempt(tb.fit, scalar(rate), line, **options, profiles=False)
    yield attempt(
        tb.fit,
        tb.load_model("fatmawati2020"),
        tb.read_table(EXAMPLES / "indonesia.csv", where={"year": range(2008, 2018)}),
        observe={"1e5*treatment/N": {"column": "c_newinc_100k", "period": "year"}},
        estimate=dict.fromkeys(("beta", "q", "k", "delta", "rho", "gamma", "alpha"), (0, 1)),
        starts=2,
        profiles=False,
    )


def files():
    for model in models():
        for name in ("model.c", "model.xml", "model.toml"):
            tb.export(model, name)
            yield Path(name).read_text()
        yield Path("model.h").read_text(), model.to_text(), model.to_latex()
        if model.name != "national":
            yield attempt(lambda: tb.simulate(tb.load_model("model.xml"), times=[0.5, 2]))
    for result in samples.results().values():
        tb.save(result, "result.nc")
        tb.save(result, "result.csv")
        yield tb.open_result("result.nc"), Path("result.csv").read_text()


def commands():
    for command in (
        "show fatmawati2020",
        "simulate keraman2014",
        "analyze fatmawati2020 --threshold u1",
        "control fatmawati2020 --intervals 10",
        "control fatmawati2020 --intervals 10 --strategies",
        "verify rohaeti2015",
        "sweep rohaeti2015 --vary beta=0.001:0.002 --runs 40 --summaries peak -o sweep.nc",
    ):
        yield CliRunner().invoke(main, command.split(), catch_exceptions=False).stdout
    command = ["national", "--draws", "2", "-o", "national.nc", "--save-fit", "fit.nc"]
    CliRunner().invoke(main, command, catch_exceptions=False)
    yield tb.open_result("national.nc").drop_attrs(deep=False), tb.open_result("fit.nc")


CASES = (simulations, hard_runs, batches, strata, steppers, analyses, controls, fits, files)
CASES += (commands,)
