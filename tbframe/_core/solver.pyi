class Method:
    name: str
    kernel_function: str | None
    number: int
    adaptive: bool
    needs_python: bool

METHODS: dict[str, Method]

def register(method: Method) -> None: ...
