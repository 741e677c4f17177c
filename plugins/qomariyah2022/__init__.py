"""Qomariyah and others (2022): SEI1I2R with multidrug-resistant TB and four controls."""

from pathlib import Path

import tbframe as tb


@tb.hookimpl
def tbframe_models() -> list[tb.Model]:
    model = tb.load_model(Path(__file__).with_name("model.toml"))
    # Equation 2 lets these people into I1 although prevention has kept them in S.
    created = {"to": "I1", "rate": "u1*(p*beta1*I1 + q*beta2*I2)*S", "infection": True}
    printed = model.replace(
        name="qomariyah2022-printed",
        description="Equation 2 of qomariyah2022 exactly as printed. It omits (1 - u1) from fast "
        "progression, so it creates people whenever u1 > 0.",
        flows=[*model.flows, created],
    )
    return [model, printed]


@tb.hookimpl
def tbframe_claims(model: tb.Model) -> list[tb.Claim]:
    from .claims import CLAIMS

    return CLAIMS if model.name == "qomariyah2022" else []
