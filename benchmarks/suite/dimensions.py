import numpy as np

import tbframe as tb

from .measure import allocated

AGES = 16
CONTACTS = 0.5 * np.exp(-abs(np.subtract.outer(*2 * [np.arange(AGES)])) / 3)
AGEING = np.append(np.full(AGES - 1, 0.2), 0)
TIMES = np.arange(0.0, 51, 5)


def risks(districts: int) -> np.ndarray:
    return np.linspace(2, 4, districts)


def large(districts: int, name: str = "large") -> tb.Model:
    """Five compartments in 16 age groups with a contact matrix, in each district."""
    moves = {"EL": "2*E", "EI": "0.2*E", "LI": "0.002*L", "IR": "I", "RL": "0.5*R"}
    flows = [{"from": a, "to": b, "rate": rate} for (a, b), rate in moves.items()]
    flows += [{"from": "S", "to": "E", "rate": "force*S", "infection": True}]
    flows += [{"to": "S", "rate": "newborn*0.014*sum(N, age)"}]
    for x in "SELIR":
        flows += [{"from": x, "rate": f"0.014*{x}"}]
        flows += [{"from": x, "to": x, "along": "age", "rate": f"ageing*{x}"}]
    start = {"S": 9000, "E": 0, "L": 950, "I": 50, "R": 0}
    return tb.Model(
        name,
        infected=list("ELIR"),
        dimensions={"district": list(range(districts)), "age": list(range(AGES))},
        compartments={x: {"value": n, "dims": ["district", "age"]} for x, n in start.items()},
        parameters={
            "beta": {"value": risks(districts), "dims": ["district"]},
            "contacts": {"value": CONTACTS, "dims": ["age", "age"]},
            "ageing": {"value": AGEING, "dims": ["age"]},
            "newborn": {"value": np.eye(AGES)[0], "dims": ["age"]},
        },
        definitions={"N": "S + E + L + I + R", "force": "beta*mix(contacts, I/N)"},
        flows=flows,
    )


def cold(districts: int) -> None:
    """State, compile and run a model that no cache has seen."""
    tb.simulate(large(districts, f"large-{np.random.default_rng().random()}"), times=[0.01])


class Large:
    params = (320, 3200)
    param_names = ("states",)
    timeout = 300

    def setup(self, states: int) -> None:
        self.model = large(states // 80)
        self.time_run(states)

    def time_compile(self, states: int) -> None:
        cold(states // 80)

    def time_run(self, states: int) -> None:
        tb.simulate(self.model, times=TIMES)

    def peakmem_run(self, states: int) -> None:
        self.time_run(states)

    def track_memory_to_compile(self, states: int) -> float:
        return allocated(lambda: cold(states // 80))

    track_memory_to_compile.unit = "MB"
