"""The variable `status`, which says how each run of a result ended."""

import numpy as np

# As in tbframe_types.h. A run that is still STIFF in a result has failed the implicit method too.
OK, BAD_INPUT, NOT_FINITE, STEP_TOO_SMALL, TOO_MANY_STEPS, STIFF = range(6)
STATUS_ATTRS = {
    "long_name": "0 is success",
    "flag_values": np.arange(6, dtype=np.int8),
    "flag_meanings": "success bad_input not_finite step_too_small too_many_steps implicit_failed",
}
