"""What a paper says about its model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tbframe.model.model import Model


@dataclass(frozen=True)
class Claim:
    """One published result.

    Args:
        statement: What is claimed, in a few words.
        where: Its place in the paper.
        printed: A formula (text), a number, several numbers, or the truth of a statement.
        computed: What to compare it with: the name of a quantity, such as "r0", or a function of
            the model. Without it the claim is not checkable.
        parameters: Values that the claim assumes.
        tolerance: The relative difference allowed.
        discrepancy: Why the claim is known not to be reproduced.
        note: Any other explanation.
    """

    statement: str
    _: KW_ONLY
    where: str
    printed: str | bool | float | Sequence[float] = True
    computed: str | Callable[[Model], Any] | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    tolerance: float = 1e-6
    discrepancy: str = ""
    note: str = ""
