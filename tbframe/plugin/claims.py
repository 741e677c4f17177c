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
    """One result that a paper states about its model, for `verify` to check.

    Parameters
    ----------
    statement : str
        What is claimed, in a few words.
    where : str
        Its place in the paper.
    printed : float, bool, str or a list of them, default True
        What the paper prints: a number, the truth of a statement, or a formula as text.
    computed : str or callable, optional
        What to compare it with. Either a function of the model, or text of the form ``"r0"``,
        ``"threshold A"``, ``"disease-free S"``, ``"endemic S"``, ``"dcostate_S/dt"`` or ``"u*"``
        (before clipping to its bounds). With no compartment, ``"disease-free"`` and ``"endemic"``
        mean all that are at rest, so not a count that keeps rising. ``"endemic I[child]"`` means
        one element. Without `computed`, the claim is not checkable.
    parameters : mapping, optional
        Values that the claim assumes. A formula is tried at other values of the rest.
    definitions : mapping, optional
        The paper's abbreviations, for use in a formula.
    tolerance : float, default 1e-6
        The relative difference allowed. A number may also differ by half a unit in its last digit,
        so 2.2 agrees with 2.202. To keep trailing zeros or an exponent, put it in quotes:
        ``"2.20"``, ``"1.47e8"``.
    discrepancy : str, optional
        Why the claim is known not to be reproduced.
    note : str, optional
        Any other explanation.

    Examples
    --------
    >>> import tbframe as tb
    >>> model = tb.load_model("fatmawati2020")
    >>> claim = tb.Claim("R0", where="section 3", printed=7.254, computed="r0", tolerance=1e-4)
    >>> tb.verify(model, claims=[claim])["verdict"].item()
    'reproduced'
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
