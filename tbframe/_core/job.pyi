import numpy as np
from numpy.typing import NDArray

from tbframe._core.solver import Method

_Doubles = NDArray[np.float64]
_Integers = NDArray[np.intc]

class Kernel:
    def __init__(
        self,
        *,
        lanes: int,
        states: int,
        outputs: int,
        watched: int,
        slots: int,
        first_slot: int,
        autonomous: bool,
        cost: int,
        slack_row: int | None,
        floors: _Doubles,
        check_row: _Integers,
        check_range: _Doubles,
    ) -> None: ...
    def link(self, addresses: dict[str, int], scratch: int) -> None: ...
    def set_switches(
        self, *, conditions: int, of_rates: int, kinks: int, first_held: int, kind: _Integers
    ) -> None: ...
    def set_pattern(
        self,
        *,
        unknown: _Integers,
        start: _Integers,
        diagonal: _Integers,
        column: _Integers,
        cost: float,
    ) -> None: ...

class Job:
    def __init__(
        self,
        kernel: Kernel,
        owner: object,
        runs: int,
        constants: _Doubles,
        varied_row: _Integers | None,
        varied_value: _Doubles | None,
        table_start: _Integers | None,
        knot_time: _Doubles | None,
        knot_row: _Integers | None,
        table_range: _Doubles | None,
    ) -> None: ...
    def schedule(
        self,
        method: Method,
        *,
        dt: float,
        rtol: float,
        atol: float,
        finer: float,
        max_steps: float,
        start: float,
        times: _Doubles,
        kept_row: _Integers,
        out: _Doubles,
        report: NDArray[np.uint8],
        state: _Doubles | None,
        final: _Doubles | None,
        restarted_row: _Integers | None,
        levels: _Doubles | None,
        final_levels: _Doubles | None,
    ) -> None: ...
    def cancel(self, error: BaseException) -> None: ...
    def integrate(self, first: int, last: int) -> bool: ...
    def advance(self, start: float, end: float, state: _Doubles) -> bool: ...
    def lend(self) -> tuple[int, int]: ...
