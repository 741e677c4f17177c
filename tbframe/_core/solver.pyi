class Method:
    name: str
    kernel_functions: tuple[str, ...]
    number: int
    adaptive: bool

METHODS: dict[str, Method]

def register(method: Method) -> None: ...
