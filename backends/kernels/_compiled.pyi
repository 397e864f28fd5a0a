def instruction_sets() -> tuple[str, ...]: ...
def run(
    kernel: str,
    option: int,
    instruction_set: int,
    team: tuple[int, int, int],
    operands: tuple[object, ...],
    /,
) -> None: ...
