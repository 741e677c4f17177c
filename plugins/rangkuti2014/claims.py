"""The paper's analytic results for its VSEIR model, as printed."""

from typing import Any

import tbframe as tb


def _point(model: tb.Model, index: int) -> Any:
    """0 and 1 are the paper's two equilibria, where they are the only ones free of disease."""
    return tb.equilibria(model).isel(equilibrium=index)


def _state(model: tb.Model, index: int) -> list[float]:
    point = _point(model, index)
    return [float(point[name]) for name in model.compartments]


CLAIMS = [
    tb.Claim(
        "The first equilibrium",
        where="equation 44",
        printed=[1.11, 0, 0, 0, 0],
        computed=lambda model: _state(model, 0),
        note="With q = 0.111 and mu4 = 0.154. The text gives q = 0.11, and equation 34 uses 0.15.",
    ),
    tb.Claim(
        "The second equilibrium",
        where="equation 45",
        printed=[0.197037037, 0.686438318, 0, 0, 0],
        computed=lambda model: _state(model, 1),
        tolerance=1e-8,
    ),
    tb.Claim(
        "The formula for the second equilibrium",
        where="equation 27",
        printed=["mu2/delta1", "(q*delta1 - mu1*mu2)/(delta1*mu2)", 0, 0, 0],
        computed="disease-free",
        parameters={"mu1": 0.1, "mu2": 0.133},
        note="mu1 and mu2 are held, so that this equilibrium stays non-negative.",
    ),
    tb.Claim(
        "Eigenvalues at the first",
        where="after equation 45",
        printed=[-0.904, -0.14, -0.133, -0.1, 0.61625],
        computed=lambda model: _point(model, 0)["eigenvalue_real"],
        tolerance=1e-8,
    ),
    tb.Claim(
        "Eigenvalues at the second",
        where="after equation 45",
        printed=[-0.9040000006, -0.4147692913, -0.1485765736, -0.1329999996, 0.233422445],
        computed=lambda model: _point(model, 1)["eigenvalue_real"],
        tolerance=1e-8,
    ),
    tb.Claim(
        "Both are saddles",
        where="Table 1",
        computed=lambda model: all(_point(model, i)["stability"] == "saddle" for i in (0, 1)),
    ),
    tb.Claim(
        "The second is asymptotically stable",
        where="after equation 33",
        computed=lambda model: _point(model, 1)["stable"],
        discrepancy="Its third eigenvalue is positive, as the paper's own Table 1 has it.",
    ),
    tb.Claim(
        "The number of non-negative equilibria",
        where="after equation 45",
        printed=2,
        computed=lambda model: tb.equilibria(model).sizes["equilibrium"],
        discrepancy="There is a third, and it is the stable one: I = 0, but latent infection "
        "persists at E = 0.2587.",
    ),
    tb.Claim(
        "The formula for R0",
        where="equation 46",
        printed="(q*delta1*(mu4 + mu_tb + delta4) - mu1*mu2*mu4)/(mu1*mu2*(delta4 + mu_tb))",
        computed="r0",
        discrepancy="The formula is cited from another model. Here infection passes from E, and R0 "
        "is alpha*S/mu3 at the second equilibrium, which attracts in the absence of infection.",
    ),
]
