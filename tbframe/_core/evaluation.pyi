from tbframe._core.job import Job, _Doubles, _Integers

def evaluate(
    job: Job,
    address: int,
    t: _Doubles,
    x: _Doubles,
    directions: _Doubles,
    out: _Doubles,
    failed: _Integers,
) -> None: ...

class SingleRun:
    def __init__(self, job: Job) -> None: ...
    def stops(self, start: float, end: float, most: int) -> list[float]: ...
    def rhs(self, t: float, x: _Doubles, out: _Doubles) -> None: ...
    def jacobian_columns(self, t: float, x: _Doubles, out: _Doubles) -> None: ...
