"""The paper's analytic results, as printed."""

from functools import cache, partial
from typing import Any

import tbframe as tb

NAMES = {
    **{f"lambda{i}": f"costate_{name}" for i, name in enumerate("SLITR", 1)},
    "m": "mu + rho + theta",
    "Q": "beta*(m + gamma*q)/m",
    "D": "m*(mu*(mu + delta) + mu*gamma) + gamma*delta*(mu + theta)",
    "Ra": "beta*(m + gamma*q)*((1 - k)*mu + delta)/D",
    "Ka": "Q*m*((1 - k)*(mu + delta)*Lambda + k*delta*mu)/((Lambda + mu)*D)",
    "a1": "-theta^2*beta*(m + gamma*q)*((1 - k)*mu + delta)/Ra",
    "a2": "Q*(Lambda + mu)*D*(Ka - 1)",
    "a3": "mu*Lambda*D*(Ra - 1)",
    "gain": "lambda3*(1 - k) + lambda2*k - lambda1",
}
COPY = "The slip may be our copy's."
_best = cache(tb.optimize_control)
_endemic = partial(tb.Claim, where="section 4", parameters={"alpha": 0}, definitions=NAMES)
_control = partial(tb.Claim, where="section 6", definitions=NAMES)


def _full_effort(model: tb.Model, control: str) -> Any:
    """When a control first reaches its bound, and when it leaves it."""
    best = _best(model)
    times = best["time"][best[control] == 1].values
    return times[0], times[-1] + float(best["time"][1])


def _all_three_are_best(model: tb.Model) -> bool:
    return tb.compare_strategies(model)["objective"].idxmin().item() == "u1+u2+u3"


def _stable_below_one(model: tb.Model) -> bool:
    beta = float(tb.threshold(model, parameter="beta"))
    return all(
        tb.equilibria(model, parameters={"beta": f * beta})["stable"][0] for f in (0.1, 0.5, 0.99)
    )


CLAIMS = [
    tb.Claim(
        "The disease-free state",
        where="section 4",
        printed=["Lambda/mu", 0, 0, 0, 0],
        computed="disease-free",
    ),
    tb.Claim(
        "The formula for R0",
        where="section 4",
        printed="beta*(m + gamma*q)*((1 - k)*mu + delta)"
        "/(m*((mu + delta)*(mu + alpha) + mu*gamma) + gamma*delta*(mu + theta))",
        definitions=NAMES,
        computed="r0",
    ),
    tb.Claim(
        "The value of R0",
        where="section 5",
        printed=10.9635,
        computed="r0",
        tolerance=1e-2,
        discrepancy="The paper's own formula gives 7.254 at the values of Table 2.",
    ),
    tb.Claim(
        "The disease-free state is stable when R0 < 1",
        where="Theorem 1",
        computed=_stable_below_one,
    ),
    _endemic("Endemic S*", printed="Lambda^2/(mu*I*Q + mu*Lambda)", computed="endemic S"),
    _endemic(
        "Endemic L*",
        printed="(I*Q*k*mu*m + gamma*rho*I*(I*Q + m))/((mu + delta)*(I*Q + mu)*m)",
        computed="endemic L",
        discrepancy="It lacks Lambda, and so does not scale with the population as S* does.",
    ),
    _endemic("Endemic T*", printed="gamma*I/m", computed="endemic T"),
    _endemic(
        "Endemic R*",
        printed="theta*gamma*I/m",
        computed="endemic R",
        discrepancy=f"It lacks a division by mu. {COPY}",
    ),
    _endemic(
        "Endemic I*, the positive root of the quadratic",
        printed="(-a2 - sqrt(a2^2 - 4*a1*a3))/(2*a1)",
        computed="endemic I",
        discrepancy="The quadratic is built on the printed L*.",
    ),
    _control(
        "The co-state equation of S",
        printed="lambda1*mu - (1 - u1)*(beta*I + q*T)/N*(1 - S/N)*gain",
        computed="dcostate_S/dt",
        discrepancy=f"beta should multiply q*T as well as I. {COPY}",
    ),
    _control(
        "The co-state equation of L",
        printed="-A1 + lambda2*(mu + delta) - lambda3*delta + beta*S*(1 - u1)*(I + q*T)/N^2*gain",
        computed="dcostate_L/dt",
    ),
    _control(
        "The co-state equation of I",
        printed="-A2 - gain*beta*S/N*((1 - u1) - (1 - u1)*(I + q*T)/N)"
        " + (lambda3 - lambda4)*gamma*u2 + lambda3*(alpha + mu)",
        computed="dcostate_I/dt",
    ),
    _control(
        "The co-state equation of T",
        printed="-A3 - gain*beta*S/N*(q + (1 - u1)*(I + q*T)/N) - lambda2*rho*u3"
        " + lambda4*(rho*u3 + mu) + (lambda4 - lambda5)*theta*u3",
        computed="dcostate_T/dt",
        discrepancy="The bracket should be (1 - u1)*(q - (I + q*T)/N).",
    ),
    _control(
        "The co-state equation of R",
        printed="beta*S*(1 - u1)*(I + q*T)/N^2*gain + lambda5*mu",
        computed="dcostate_R/dt",
    ),
    _control(
        "The optimal u1",
        where="Theorem 3",
        printed="((1 - k)*lambda3 - k*lambda2 - lambda1)*beta*S*I/(c1*N)",
        computed="u1*",
        discrepancy="k*lambda2 has the wrong sign, and I should be I + q*T.",
    ),
    _control(
        "The optimal u2",
        where="Theorem 3",
        printed="(lambda3 - lambda4)*gamma*I/c2",
        computed="u2*",
    ),
    _control(
        "The optimal u3",
        where="Theorem 3",
        printed="((lambda4 - lambda2)*rho*T + (lambda4 - lambda5)*theta*T)/c3",
        computed="u3*",
    ),
    *(
        tb.Claim(
            f"The years of full effort in {control}",
            where="Figure 6, as the text describes it",
            printed=years,
            computed=partial(_full_effort, control=control),
            tolerance=tolerance,
        )
        for control, years, tolerance in (("u1", [0, 10], 0.01), ("u2", [0, 8], 0.05))
    ),
    tb.Claim(
        "u3 is at full effort from within the first half year",
        where="Figure 6, as the text describes it",
        computed=lambda model: 0 < _full_effort(model, "u3")[0] <= 0.5,
    ),
    tb.Claim(
        "The year until which u3 is at full effort",
        where="Figure 6, as the text describes it",
        printed=9,
        computed=lambda model: _full_effort(model, "u3")[1],
        tolerance=0.05,
    ),
    tb.Claim(
        "All three controls together are the best strategy",
        where="Figure 7",
        computed=_all_three_are_best,
    ),
    tb.Claim(
        "The fitted values",
        where="Table 2",
        note="The Ministry of Health series that they were fitted to is not printed.",
    ),
]
