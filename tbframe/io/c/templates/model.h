/* A model written by tbframe. It needs only C99 and the maths library, and keeps no state. */
#ifndef ${prefix}_INCLUDED
#define ${prefix}_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

/* x holds the compartments and then the cumulative outputs, p the parameters and controls, and y the
 * other outputs. A parameter that is computed or is a series is built in. */
enum { ${prefix}_STATES = $states, ${prefix}_VALUES = $values, ${prefix}_OUTPUTS = $outputs };
$indices
#define ${prefix}_START $start

extern const char ${prefix}_name[];
/* Each list ends with a null pointer. */
extern const char *const ${prefix}_state_names[];
extern const char *const ${prefix}_value_names[];
extern const char *const ${prefix}_output_names[];

void ${prefix}_defaults(double *p);
void ${prefix}_initial(const double *p, double *x);
void ${prefix}_rhs(const double *p, double t, const double *x, double *rates);
void ${prefix}_outputs(const double *p, double t, const double *x, double *y);

/* matrix[i*STATES + j] is the derivative of rate i with respect to state j. */
void ${prefix}_jacobian(const double *p, double t, const double *x, double *matrix);

/* The first switch or knot after t, or `until` if that comes sooner. */
double ${prefix}_next_switch(const double *p, double t, double until);

/* One step of RK4 from t to t + h, in place, cut in pieces at any switch or knot on the way. */
void ${prefix}_rk4_step(const double *p, double t, double h, double *x);

#ifdef __cplusplus
}
#endif
#endif
