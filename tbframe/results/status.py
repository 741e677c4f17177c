"""The variable `status`, which says how each run of a result ended."""

import numpy as np

# As in tbframe_types.h. Only a result from release 1, or a kernel of a C caller's, ends as STIFF.
OK, BAD_INPUT, NOT_FINITE, STEP_TOO_SMALL, TOO_MANY_STEPS, STIFF = range(6)
BAD_EVENT = 9
STATUS_ATTRS = {
    "long_name": "0 is success",
    "flag_values": np.array([*range(6), BAD_EVENT], np.int8),
    "flag_meanings": "success bad_input not_finite step_too_small too_many_steps implicit_failed "
    "bad_event",
}
