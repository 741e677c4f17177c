/* FMI 2.0 Model Exchange and Co-Simulation round a model written by tbframe.
 *
 * Value references run over the states, their derivatives, the values and the outputs, in turn.
 */
#include <stdlib.h>

#include "fmi2Functions.h"
#include "model.c"

#define GUID "$guid"
#define WINDOW $window /* How far ahead to look for a switch that cannot be solved for. */
enum { OUTPUTS = model_OUTPUTS, MAX_STEPS = 10000000 };

$data
typedef struct {
    double time, begun, next, step, tolerance, x[STATES], p[VALUES + 1];
    int initialising;
} State;

typedef struct {
    State s;
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    char name[256];
    double c[ROWS], rates[STATES], y[OUTPUTS + 1];
} Instance;

static fmi2Status fail(Instance *m, const char *message)
{
    if (m->logger) m->logger(m->environment, m->name, fmi2Error, "logStatusError", "%s", message);
    return fmi2Error;
}

/* Until initialisation ends, an initial value that is computed follows the parameters. */
static void initialise(Instance *m)
{
    if (!m->s.initialising) return;
    model_initial(m->s.p, m->rates);
    for (int i = 0; i < STATES; i++)
        if (computed[i]) m->s.x[i] = m->rates[i];
}

/* Conditions on time keep the side that they had at the last event. */
static void rates(Instance *m, double *out)
{
    enter(m->s.p, m->s.begun, m->c);
    rhs(m->c, &m->s.time, m->s.x, 0, out);
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Status fmi2Reset(fmi2Component c)
{
    State *s = &((Instance *)c)->s;
    s->time = s->begun = model_START;
    s->next = s->step = INFINITY;
    s->tolerance = 1e-9;
    s->initialising = 1;
    model_defaults(s->p);
    model_initial(s->p, s->x);
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *functions, fmi2Boolean visible, fmi2Boolean logging)
{
    Instance *m = calloc(1, sizeof(Instance));
    if (!m) return NULL;
    if (name) strncpy(m->name, name, sizeof m->name - 1);
    if (functions) m->logger = functions->logger, m->environment = functions->componentEnvironment;
    if (!guid || strcmp(guid, GUID)) {
        fail(m, "the GUID is not that of this binary");
        free(m);
        return NULL;
    }
    fmi2Reset(m);
    return m;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean tolerant, fmi2Real tolerance, fmi2Real start,
                               fmi2Boolean stops, fmi2Real stop)
{
    State *s = &((Instance *)c)->s;
    s->time = s->begun = start;
    if (tolerant && tolerance > 0) s->tolerance = fmax(tolerance, 1e-14);
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c)
{
    initialise(c);
    ((Instance *)c)->s.initialising = 0;
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference refs[], size_t count, fmi2Real values[])
{
    Instance *m = c;
    int rated = 0, observed = 0;
    initialise(m);
    for (size_t i = 0; i < count; i++) {
        size_t ref = refs[i];
        if (ref < STATES) {
            values[i] = m->s.x[ref];
        } else if ((ref -= STATES) < STATES) {
            if (!rated++) rates(m, m->rates);
            values[i] = m->rates[ref];
        } else if ((ref -= STATES) < VALUES) {
            values[i] = m->s.p[ref];
        } else if ((ref -= VALUES) < OUTPUTS) {
            if (!observed++) model_outputs(m->s.p, m->s.time, m->s.x, m->y);
            values[i] = m->y[ref];
        } else {
            return fail(m, "there is no such value reference");
        }
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference refs[], size_t count, const fmi2Real values[])
{
    Instance *m = c;
    for (size_t i = 0; i < count; i++) {
        size_t ref = refs[i], value = ref - 2*STATES;
        if (!isfinite(values[i])) return fail(m, "a value is not finite");
        if (ref < STATES) {
            m->s.x[ref] = values[i];
        } else if (ref < 2*STATES || value >= VALUES) {
            return fail(m, "that variable cannot be set");
        } else if (values[i] < ranges[2*value] || values[i] > ranges[2*value + 1]) {
            return fail(m, "a value is outside its range");
        } else {
            m->s.p[value] = values[i];
        }
    }
    return fmi2OK;
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *saved)
{
    if (!*saved && !(*saved = malloc(sizeof(State)))) return fail(c, "out of memory");
    *(State *)*saved = ((Instance *)c)->s;
    return fmi2OK;
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate saved)
{
    ((Instance *)c)->s = *(State *)saved;
    return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *saved)
{
    free(*saved);
    *saved = NULL;
    return fmi2OK;
}

/* Model Exchange. Each switch and knot is a time event. */

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info)
{
    State *s = &((Instance *)c)->s;
    /* An importer may stop a rounding error short of the event that it was asked for. */
    s->begun = s->next - s->time <= 1e-12*fabs(s->time) ? fmax(s->time, s->next) : s->time;
    s->next = model_next_switch(s->p, s->begun, WATCHED > 0 ? s->begun + WINDOW : INFINITY);
    memset(info, 0, sizeof *info);
    info->nextEventTimeDefined = s->next < INFINITY;
    info->nextEventTime = s->next < INFINITY ? s->next : 0;
    return fmi2OK;
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean final, fmi2Boolean *event, fmi2Boolean *stop)
{
    State *s = &((Instance *)c)->s;
    *event = s->time >= s->next;
    *stop = fmi2False;
    return fmi2OK;
}

fmi2Status fmi2SetTime(fmi2Component c, fmi2Real time)
{
    ((Instance *)c)->s.time = time;
    return fmi2OK;
}

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t count)
{
    if (count != STATES) return fail(c, "that is not the number of states");
    memcpy(((Instance *)c)->s.x, x, count*sizeof(double));
    return fmi2OK;
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t count)
{
    if (count != STATES) return fail(c, "that is not the number of states");
    initialise(c);
    memcpy(x, ((Instance *)c)->s.x, count*sizeof(double));
    return fmi2OK;
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real derivatives[], size_t count)
{
    if (count != STATES) return fail(c, "that is not the number of states");
    initialise(c);
    rates(c, derivatives);
    return fmi2OK;
}

fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real nominals[], size_t count)
{
    for (size_t i = 0; i < count; i++) nominals[i] = 1;
    return fmi2OK;
}

/* Co-Simulation: RK4, with its error controlled by comparing a step with its two halves. */

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real t, fmi2Real interval, fmi2Boolean final)
{
    Instance *m = c;
    double x[STATES], whole[STATES], halves[STATES], until = t + interval, end = t;
    double least = INFINITY, most = 0, step = m->s.step;
    if (!(interval >= 0 && isfinite(until))) return fail(m, "the step must be finite and not negative");
    memcpy(x, m->s.x, sizeof x);
    for (int i = 0; i < STATES; i++)
        if (x[i] != 0) least = fmin(least, fabs(x[i])), most = fmax(most, fabs(x[i]));
    const double small = most > 0 ? fmax(1e-4*least, 1e-10*most) : 1e-4;
    for (int count = 0; t < until; count++) {
        if (t >= end) end = stretch(m->s.p, t, WATCHED > 0 ? fmin(until, t + WINDOW) : until, m->c);
        double next = fmin(t + step, end), h = next - t, error = 0;
        if (!(h > 0) || count > MAX_STEPS) return fail(m, "the solution blew up, or is too stiff");
        memcpy(whole, x, sizeof x);
        memcpy(halves, x, sizeof x);
        runge_kutta(m->c, t, next, whole);
        runge_kutta(m->c, t, t + h/2, halves);
        runge_kutta(m->c, t + h/2, next, halves);
        for (int i = 0; i < STATES; i++) {
            double share = fabs(halves[i] - whole[i])/(m->s.tolerance*(small + fabs(halves[i])));
            error = isfinite(share) ? fmax(error, share) : INFINITY;
        }
        if (error <= 1) {
            for (int i = 0; i < STATES; i++) x[i] = halves[i] + (halves[i] - whole[i])/15;
            t = next;
        }
        if (error > 1 || next < end) step = h*fmin(4, fmax(0.1, 0.9*pow(error, -0.2)));
    }
    memcpy(m->s.x, x, sizeof x);
    m->s.time = m->s.begun = until;
    m->s.step = step;
    return fmi2OK;
}

/* What has nothing to do, and what the description says is absent. */

#define NOTHING(name, ...) fmi2Status name(__VA_ARGS__) { return fmi2OK; }
#define ABSENT(name, ...) fmi2Status name(__VA_ARGS__) { return fail(c, #name " is not supported"); }
#define NONE(name, type) fmi2Status name(fmi2Component c, const fmi2ValueReference r[], size_t n, type v[]) \
    { return n ? fail(c, "every variable is a real") : fmi2OK; }
#define STATUS(name, type) fmi2Status name(fmi2Component c, const fmi2StatusKind k, type *v) { return fmi2Discard; }

NOTHING(fmi2SetDebugLogging, fmi2Component c, fmi2Boolean on, size_t n, const fmi2String categories[])
NOTHING(fmi2EnterInitializationMode, fmi2Component c)
NOTHING(fmi2Terminate, fmi2Component c)
NOTHING(fmi2EnterEventMode, fmi2Component c)
NOTHING(fmi2EnterContinuousTimeMode, fmi2Component c)
NOTHING(fmi2GetEventIndicators, fmi2Component c, fmi2Real indicators[], size_t n)
NONE(fmi2GetInteger, fmi2Integer)
NONE(fmi2GetBoolean, fmi2Boolean)
NONE(fmi2GetString, fmi2String)
NONE(fmi2SetInteger, const fmi2Integer)
NONE(fmi2SetBoolean, const fmi2Boolean)
NONE(fmi2SetString, const fmi2String)
STATUS(fmi2GetStatus, fmi2Status)
STATUS(fmi2GetRealStatus, fmi2Real)
STATUS(fmi2GetIntegerStatus, fmi2Integer)
STATUS(fmi2GetBooleanStatus, fmi2Boolean)
STATUS(fmi2GetStringStatus, fmi2String)
ABSENT(fmi2CancelStep, fmi2Component c)
ABSENT(fmi2SerializedFMUstateSize, fmi2Component c, fmi2FMUstate s, size_t *n)
ABSENT(fmi2SerializeFMUstate, fmi2Component c, fmi2FMUstate s, fmi2Byte b[], size_t n)
ABSENT(fmi2DeSerializeFMUstate, fmi2Component c, const fmi2Byte b[], size_t n, fmi2FMUstate *s)
ABSENT(fmi2GetDirectionalDerivative, fmi2Component c, const fmi2ValueReference u[], size_t m,
       const fmi2ValueReference k[], size_t n, const fmi2Real dk[], fmi2Real du[])
ABSENT(fmi2SetRealInputDerivatives, fmi2Component c, const fmi2ValueReference r[], size_t n,
       const fmi2Integer o[], const fmi2Real v[])
ABSENT(fmi2GetRealOutputDerivatives, fmi2Component c, const fmi2ValueReference r[], size_t n,
       const fmi2Integer o[], fmi2Real v[])
