import numpy as np

import tbframe as tb
from tbframe.compiler.lowering import lower_model

AGED = tb.Model(
    dimensions={"age": ["young", "old"], "strain": ["a", "b", "c"]},
    compartments={"S": {"dims": ["age"], "value": 9}, "I": {"dims": ["age", "strain"], "value": 1}},
    flows=[
        {"from": "S", "to": "S", "along": "age", "rate": "0.1*S"},
        {"from": "S", "to": "I", "pool": ["strain"], "rate": "S*I"},
        {"from": "I", "rate": "I"},
    ],
)


def test_a_system_keeps_its_flows_over_their_dimensions():
    system = lower_model(AGED).extended(["sum(I)"], [])
    ageing, infection, death = system.flows
    assert system.dimensions == AGED.dimensions and infection.rates.dims == ("age", "strain")
    assert infection.sources.tolist() == [[0, 0, 0], [1, 1, 1]]
    assert infection.targets.tolist() == [[2, 3, 4], [5, 6, 7]] and death.targets is None
    moves = [(m.source, m.target) for m in system.movements() if m.flow is ageing.flow]
    assert moves == [(0, 1)]  # Nobody leaves the last age.
    x = np.arange(1.0, 10)
    rates = system.graph.evaluate(infection.rates.flat(), {"x": x})
    assert rates == [3, 4, 5, 12, 14, 16]
