"""The paper's analytic results, as printed."""

import tbframe as tb

CROWDED = {"A": 0.002}


def _stable_just_above_the_threshold(model: tb.Model) -> bool:
    area = float(tb.threshold(model, parameter="A"))
    below, above = (
        tb.equilibria(model, parameters={"A": f * area})["stable"][0] for f in (0.9, 1.1)
    )
    return bool(above and not below)


CLAIMS = [
    tb.Claim(
        "The disease-free state",
        where="Lemma 1",
        printed=["delta/mu", 0, 0, 0],
        computed="disease-free",
    ),
    tb.Claim(
        "The threshold of Lemma 4 is R0 = 1",
        where="Lemma 4",
        printed="k*beta1*c*delta/mu/A/((mu + r1 + k)*(mu + r2))",
        computed="r0",
    ),
    tb.Claim(
        "The critical living area",
        where="after Lemma 4",
        printed="delta/mu*k/(mu + r1 + k)*beta1*c/(mu + r2)",
        computed="threshold A",
    ),
    tb.Claim(
        "The disease-free state is locally stable above that area",
        where="Lemma 4",
        computed=_stable_just_above_the_threshold,
    ),
    tb.Claim(
        "It is globally stable there",
        where="Lemma 4",
        note="The argument given, from the Jacobian, is for local stability.",
    ),
    tb.Claim(
        "Endemic L*",
        where="equation 2",
        printed="(mu + r2)/k*I",
        computed="endemic L",
        parameters=CROWDED,
    ),
    tb.Claim(
        "Endemic I*",
        where="Lemma 2",
        printed="(A*mu*out*B - mu*A*beta2*back - beta1*delta*k*c*B)"
        "/(beta1*beta3*c*back + beta1*c*out*B + beta1*c*beta2*back)",
        definitions={
            "out": "(mu + r1 + k)*(mu + r2)",
            "back": "k*r2 + r1*(mu + r2)",
            "B": "mu + beta2 + beta3",
        },
        computed="endemic I",
        parameters=CROWDED,
        discrepancy="It is negative where an endemic state exists. It rests on equation 3, which "
        "gathers mu with terms that carry the factor c*I/A.",
    ),
]
