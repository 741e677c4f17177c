/* What the core makes of the versions of its structs. Each function returns its outcome. */
#include "tbframe.h"

#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static void decay(double *c, const double *t, const double *x, double *out)
{
    (void)c, (void)t;
    out[0] = -x[0];
}

/* A copy of a struct's first bytes, beyond which any read crashes. */
static void *cut_short(const void *whole, size_t size)
{
    size_t page = (size_t)sysconf(_SC_PAGESIZE);
    char *pages = mmap(NULL, 2*page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    mprotect(pages + page, page, PROT_NONE);
    return memcpy(pages + page - size, whole, size);
}

int integrate(int kernel_version, int job_version, int method, int shorter, double *x)
{
    const double end = 1;
    tb_report report;
    tb_kernel kernel = {.lanes = 1, .states = 1, .rhs = decay, .version = kernel_version};
    tb_job job = {.runs = 1, .method = method, .rtol = 1e-10, .n_times = 1, .times = &end,
                  .state = x, .final = x, .report = &report, .version = job_version};
    if (tb_import()) return -1;
    if (!shorter) return tb_integrate(&kernel, &job, 0, 1);
    return tb_integrate(cut_short(&kernel, offsetof(tb_kernel, version) + sizeof(size_t)),
                        cut_short(&job, offsetof(tb_job, version) + sizeof(size_t)), 0, 1);
}
