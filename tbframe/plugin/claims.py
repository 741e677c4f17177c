"""What a paper says about its model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from tbframe.model.model import Model


@dataclass(frozen=True)
class Claim:
    """One published result.

    Args:
        statement: What is claimed, in a few words.
        where: Its place in the paper.
        printed: A number or the truth of a statement; a formula, as text; or a list of these.
        computed: What to compare it with, without which the claim is not checkable. Either a
            function of the model, or one of "r0", "threshold A", "disease-free S", "endemic S",
            "dcostate_S/dt" and "u*" (before it is clipped to its bounds). Without a compartment,
            "disease-free" and "endemic" are all of them.
        parameters: Values that the claim assumes. A formula is tried at others of the rest.
        definitions: The paper's abbreviations, for use in a formula.
        tolerance: The relative difference allowed.
        discrepancy: Why the claim is known not to be reproduced.
        note: Any other explanation.
    """

    statement: str
    _: KW_ONLY
    where: str
    printed: str | bool | float | Sequence[float | str] = True
    computed: str | Callable[[Model], ArrayLike] | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    definitions: Mapping[str, str] = field(default_factory=dict)
    tolerance: float = 1e-6
    discrepancy: str = ""
    note: str = ""
