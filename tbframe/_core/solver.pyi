class Method:
    name: str
    kernel_functions: tuple[str, ...]
    number: int
    adaptive: bool
    needs_python: bool

METHODS: dict[str, Method]

def register(method: Method) -> None: ...
