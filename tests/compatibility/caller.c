/* A program written against the header of release 1. It stays as it is.
 *
 * It embeds Python, and prints what the core gives for a kernel of its own and for one of ours.
 */
#include "tbframe.h"

#include <stdio.h>
#include <string.h>

static void decay(double *c, const double *t, const double *x, double *out)
{
    (void)t;
    out[0] = -c[0]*x[0];
}

static void twice(double *c, const double *t, const double *x, double *out)
{
    (void)c, (void)t;
    out[0] = 2*x[0];
}

static int cancel(void *calls)
{
    return ++*(int *)calls;
}

static void with_own_kernel(void)
{
    const double rates[] = {0.5, 1, 1e9}, start[] = {1, 1, 1}, times[] = {1, 2}, floors[] = {0};
    const int first_row = 0, rows[] = {0, 1};
    double final[3], out[2][3][2];
    tb_report reports[3];
    tb_kernel kernel = {.lanes = 1, .states = 1, .rhs = decay};
    tb_job job;
    int calls = 0, outcome;

    kernel.compartments = 1, kernel.floors = floors, kernel.outputs = 1, kernel.observe = twice;
    memset(&job, 0, sizeof job);
    job.runs = 3, job.rows = 1, job.constants = rates;
    job.varied = 1, job.varied_row = &first_row, job.varied_value = rates;
    job.n_times = 2, job.times = times, job.state = start, job.final = final;
    job.kept = 2, job.kept_row = rows, job.out = &out[0][0][0], job.report = reports;

    job.method = TB_ADAPTIVE, job.rtol = 1e-10;
    outcome = tb_integrate(&kernel, &job, 0, 3);
    printf("adaptive %d %.17g %.17g %.17g\n", outcome, final[0], final[1], out[1][0][0]);
    printf("reports %d %d %.17g\n", reports[0].status, reports[2].status == TB_STIFF, reports[0].time);

    job.method = TB_RK4, job.dt = 0.5;
    outcome = tb_integrate(&kernel, &job, 1, 2);
    printf("rk4 %d %.17g %d\n", outcome, final[1], reports[1].steps);

    job.dt = 1e-8, job.poll = cancel, job.poll_data = &calls;
    printf("cancelled %d\n", tb_integrate(&kernel, &job, 0, 1) == TB_CANCELLED);
    printf("refused %d\n", tb_integrate(&kernel, &job, 0, 4) == TB_BAD_CALL);
}

static void *address(PyObject *native, const char *name)
{
    PyObject *number = PyObject_GetAttrString(native, name);
    void *found = PyLong_AsVoidPtr(number);
    Py_DECREF(number);
    return found;
}

static int with_ours(const char *method)
{
    PyObject *names = Py_BuildValue("{ss}", "method", method);
    PyObject *done = PyRun_String(
        "import tbframe as tb\n"
        "model = tb.Model(compartments={'x': 1}, parameters={'k': 0.5}, equations={'x': '-k*x'})\n"
        "native = tb.Stepper(model, method=method).native()\n", Py_file_input, names, names);
    const double end = 2;
    const tb_kernel *kernel;
    tb_job job;
    int outcome;

    if (!done) return -1;
    kernel = address(PyDict_GetItemString(names, "native"), "kernel");
    job = *(tb_job *)address(PyDict_GetItemString(names, "native"), "job");
    job.times = &end;
    Py_BEGIN_ALLOW_THREADS
    outcome = tb_integrate(kernel, &job, 0, job.runs);
    Py_END_ALLOW_THREADS
    printf("%s %d %.17g\n", method, outcome, job.final[0]);
    return 0;
}

/* The test loads this as a shared library, and calls it with the GIL held. */
int run_all(void)
{
    if (tb_import()) return -1;
    with_own_kernel();
    if (with_ours("auto") || with_ours("implicit")) return -1;
    return fflush(stdout);
}
