/* The vectorised loops of equal_steps.pxd, which explains their arrays. */
#ifndef TB_EQUAL_STEPS_H
#define TB_EQUAL_STEPS_H

#include "lanes.h"

/* The times of the step that follows `steps` others. The last before a stop ends exactly on it. */
TB_LOOP void tb_step_times(double *restrict start, double *restrict middle, double *restrict end,
                           const double *origin, const double *begun, const double *until,
                           const double *h, const double *stop, double steps, int lanes)
{
    for (int l = 0; l < lanes; l++) {
        double t = origin[l] + (steps - begun[l])*h[l], last = stop[l];
        start[l] = t;
        middle[l] = t + 0.5*h[l];
        end[l] = steps + 1 == until[l] ? last : t + h[l];
    }
}

/* Where each lane is after `steps` steps. Only the lanes that are reported get a new `t`. */
TB_LOOP void tb_position(double *restrict t, double *restrict at_stop, double *restrict moved,
                         const int *live, const double *origin, const double *begun,
                         const double *until, const double *h, const double *stop, double steps,
                         int every_lane, int lanes)
{
    const double otherwise = every_lane ? 1 : 0;
    for (int l = 0; l < lanes; l++) {
        double between = origin[l] + (steps - begun[l])*h[l], last = stop[l], old = t[l];
        double now = steps == until[l] ? last : between;
        double reported = (steps == until[l] ? 1 : otherwise)*live[l];
        at_stop[l] = steps == until[l] ? 1 : 0;
        moved[l] = reported;
        t[l] = reported != 0 ? now : old;
    }
}

#endif
