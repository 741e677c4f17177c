from tbframe._core.evaluation import SingleRun
from tbframe._core.job import Job, _Doubles, _Integers

class AdjointRun(SingleRun):
    slid: bool
    def __init__(self, job: Job, stiff: bool) -> None: ...
    def prepare(
        self,
        *,
        grid: _Doubles,
        states: _Doubles,
        outputs: _Doubles,
        costates: _Doubles,
        gradient: _Doubles,
        knot_gradient: _Doubles,
        pullbacks: tuple[int, ...],
    ) -> None: ...
    def assign(self, row: int, values: _Doubles) -> None: ...
    def set_inputs(self, rows: _Integers, values: _Doubles) -> None: ...
    def forward(self) -> None: ...
    def backward(self, final: _Doubles, weights: _Doubles) -> None: ...
