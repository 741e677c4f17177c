"""The paper's analytic results, as printed."""

import tbframe as tb

REVERSED = (
    "At the paper's values R0 is above 1, so the Routh-Hurwitz coefficient a2 has the other sign."
)

CLAIMS = [
    tb.Claim(
        "The disease-free point",
        where="section 6.1",
        printed=["pi/mu", 0, 0],
        computed="disease-free",
    ),
    tb.Claim(
        "Endemic S*", where="section 6.1", printed="(mu + mu_t + gamma)/beta", computed="endemic S"
    ),
    tb.Claim(
        "Endemic I*",
        where="section 6.1",
        printed="pi/(mu + mu_t + gamma) - mu/beta",
        computed="endemic I",
    ),
    tb.Claim(
        "The disease-free point is stable",
        where="section 6.3",
        computed=lambda model: tb.equilibria(model)["stable"][0],
        discrepancy=REVERSED,
    ),
    tb.Claim(
        "The endemic point is unstable",
        where="section 6.3",
        computed=lambda model: ~tb.equilibria(model)["stable"][-1],
        discrepancy=REVERSED,
    ),
    tb.Claim(
        "The formula for R0",
        where="section 6.4",
        printed="beta*pi/(mu*(mu + mu_t + gamma))",
        computed="r0",
    ),
    tb.Claim(
        "The formula for R0, as restated",
        where="section 8",
        printed="beta*pi/(pi*(pi + mu_t + gamma))",
        computed="r0",
        discrepancy="It has pi in place of mu. The slip may be our copy's.",
    ),
]
