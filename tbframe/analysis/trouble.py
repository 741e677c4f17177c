"""The reasons why a model may have no R0."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from tbframe.analysis.autonomous import AutonomousSystem
from tbframe.errors import InputError
from tbframe.solve.diagnostics import Diagnostic, warn_of_batch

Codes = NDArray[np.int8]
_STATE = "Give the state at which to take R0, as state={'S': 1000} (--state S=1000)."
TROUBLE = (
    "",
    "an input is out of range",
    f"there is no disease-free state: without infection the population never settles. {_STATE}",
    f"there is no disease-free state: without infection the population dies out. {_STATE}",
    "there is no disease-free state: people become infected, or arrive infected, even when nobody "
    "is. Set the flow that brings them in to zero.",
    "the transition matrix is singular: some of the infected never recover or die. Add a flow out "
    "of the infected compartments, or take a final one off 'infected'.",
    "the infected multiply without any flow marked as an infection. Add infection = true to each "
    "flow that transmits.",
    "the rates or their derivatives are not finite at the disease-free state. Check for a "
    "division by the number infected.",
    "there is no R0: a rate has no finite slope where nobody is infected, so is not proportional "
    "to the number infected when they are few. A power below 1, as in I^0.97, does that.",
    "there is no one R0: without infection the population never settles but keeps growing, and R0 "
    f"changes with its size. Divide incidence by the population. Or: {_STATE}",
    "the infected gain from people who are in no compartment, written as a remainder such as "
    "1 - S - I. State them as a compartment, and list it under 'infected'.",
)
_, BAD_INPUT, UNSETTLED, EMPTY, IMPORTED, SINGULAR, UNMARKED, NOT_FINITE = range(8)
STEEP, GROWING, HIDDEN = range(8, 11)


def report_trouble(ode: AutonomousSystem, trouble: Codes) -> None:
    if not trouble.any():
        return
    first = int(np.argmax(trouble != 0))
    cause, part = TROUBLE[trouble[first]], ode.take([first])
    if trouble[first] == BAD_INPUT:
        part.start()
        cause = part.problem.explain(0, part.failed[0]) if part.failed[0] >= 0 else cause
    if not ode.inputs.sizes:
        raise InputError(f"{ode.model.name}: {cause}")
    diagnostic = Diagnostic(int(np.count_nonzero(trouble)), first, cause)
    warn_of_batch({"undefined": diagnostic}, ode.model.name, ode.inputs.sizes)
