"""The paper's analytic results, as printed."""

from functools import partial

import numpy as np
import xarray as xr

import tbframe as tb

NAMES = {
    **{f"lambda{i}": f"costate_{name}" for i, name in enumerate(("S", "E", "I1", "I2", "R"), 1)},
    "A1": "mu + alpha",
    "A2": "phi + mu + delta1",
    "A3": "mu + delta2 + varphi*r2",
    "r": "1 - r1",
}
COPY = "The slip may be our copy's."
SIGN = "The paper labels this side -dlambda/dt, but it is +dlambda/dt, and is compared as that."
_claim = partial(tb.Claim, definitions=NAMES)
_costate = partial(_claim, where="proof of Theorem 4", note=SIGN)


def _runs_converge(model: tb.Model) -> bool:
    random, endemic = np.random.default_rng(0), tb.equilibria(model).isel(equilibrium=-1)
    starts = {
        n: xr.DataArray(10 ** random.uniform(-2, 3, 200), dims="run") for n in model.compartments
    }
    ends = tb.simulate(model, times=[1000], initial=starts)
    return all(np.allclose(ends[name], endemic[name], rtol=1e-5) for name in starts)


def _stable_only_below_one(model: tb.Model) -> bool:
    births = float(tb.threshold(model, parameter="lambda"))
    below, above = (
        tb.equilibria(model, parameters={"lambda": f * births})["stable"][0] for f in (0.9, 1.1)
    )
    return bool(below and not above)


CLAIMS = [
    _claim(
        "The formula for R0",
        where="equation 3",
        printed="(p*mu + alpha)*lambda*beta1/(A1*A2*mu)"
        " - lambda*beta2*phi*(r1 - 1)*(alpha + q*mu)/(mu*A1*A3*A2)",
        computed="r0",
    ),
    _claim(
        "The formula for R0, over one denominator",
        where="equation 4",
        printed="((p*mu + alpha)*lambda*beta1 - lambda*beta2*phi*(r1 - 1)*(alpha + q*mu))"
        "/(mu*A1*A3*A2)",
        computed="r0",
        discrepancy="The first term of the numerator needs the factor mu + delta2 + varphi*r2.",
    ),
    _claim(
        "The disease-free state is stable just when R0 < 1",
        where="Theorem 1",
        computed=_stable_only_below_one,
    ),
    _claim(
        "The endemic state is globally stable when R0 > 1",
        where="Theorem 2",
        note="Simulation can support this, as the next claim does, but cannot prove it.",
    ),
    _claim(
        "Runs from 200 seeded starts reach the endemic state",
        where="Theorem 2",
        computed=_runs_converge,
    ),
    _claim(
        "Endemic S*",
        where="equation 17",
        printed="lambda*A3/(I1*A3*beta1 + mu*A3 + beta2*varphi*(1 - r1)*I1)",
        computed="endemic S",
        discrepancy=f"Its last varphi should be phi. {COPY}",
    ),
    _claim(
        "Endemic E*",
        where="equation 17",
        printed="lambda*I1*(beta2*(1 - q)*phi*r + beta1*(1 - p)*A3)"
        "/(I1*phi*(1 - r1)*A1*beta2 + A1*A3*(mu + beta1*I1))",
        computed="endemic E",
        note="The paper's r is read as 1 - r1.",
    ),
    _claim(
        "Endemic I1*",
        where="equation 17",
        printed="(lambda*A3*(mu*p + alpha)*beta1 + lambda*phi*r*(mu*q + alpha)*beta2 - mu*A3*A2*A1)"
        "/(A3*A2*A1*beta1 + beta2*phi*r*A2*A1)",
        computed="endemic I1",
        note="The paper's r is read as 1 - r1.",
    ),
    _claim("Endemic I2*", where="equation 17", printed="phi*(1 - r1)*I1/A3", computed="endemic I2"),
    _costate(
        "The co-state equation of S",
        printed="-(u1 - 1)*(I1*(p - 1)*beta1 + I2*beta2*(q - 1))*lambda2"
        " + I1*(u1 - 1)*(lambda3*p - lambda1)*beta1 + I2*(u1 - 1)*(lambda3*q - lambda1)*beta2"
        " + lambda1*mu",
        computed="dcostate_S/dt",
    ),
    _costate(
        "The co-state equation of E",
        printed="(u2 + mu + alpha)*lambda2 - lambda5*u2 - lambda3*alpha",
        computed="dcostate_E/dt",
    ),
    _costate(
        "The co-state equation of I1",
        printed="-(u1 - 1)*(-lambda3*p + (p - 1)*lambda2 + lambda1)*S*beta1"
        " + (u3 + delta1 + mu + phi)*lambda3 + ((r1 - 1)*lambda4 - lambda5*r1)*phi"
        " - u3*lambda5 - N1",
        computed="dcostate_I1/dt",
    ),
    _costate(
        "The co-state equation of I2",
        printed="-(u1 - 1)*(-lambda3*q + (q - 1)*lambda2 + lambda1)*S*beta2"
        " + (r2*phi + u4 + delta2 + mu)*lambda4 + (-r2*phi - u4)*lambda5 - N2",
        computed="dcostate_I2/dt",
        discrepancy=f"It has phi*r2 where equation 2 has varphi*r2. {COPY}",
    ),
    _costate("The co-state equation of R", printed="lambda5*mu", computed="dcostate_R/dt"),
    _claim(
        "The sign on the left of the co-state equations, taking that of R",
        where="proof of Theorem 4",
        printed="-lambda5*mu",
        computed="dcostate_R/dt",
        discrepancy="Each right-hand side is that of +dlambda/dt, so the minus is spare.",
    ),
    _claim(
        "The optimal u1",
        where="equation 24",
        printed="(-lambda1*S*(I1*beta1 + I2*beta2)"
        " + lambda2*S*(beta1*(1 - p)*I1 - beta2*(1 - q)*I2)"
        " + lambda3*S*(beta1*I1*p + I2*beta2*q))/T1",
        computed="u1*",
        discrepancy="beta2*(1 - q)*I2 has the wrong sign; the paper's dH/du1 has it right.",
    ),
    _claim(
        "The optimal u2", where="equation 24", printed="E*(lambda2 - lambda5)/T2", computed="u2*"
    ),
    _claim(
        "The optimal u3", where="equation 24", printed="I1*(lambda3 - lambda5)/T3", computed="u3*"
    ),
    _claim(
        "The optimal u4", where="equation 24", printed="I2*(lambda4 - lambda5)/T4", computed="u4*"
    ),
]
