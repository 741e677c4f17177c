# The vectorised loops of lanes.h, which explains each.

cdef extern from "lanes.h" nogil:
    void tb_combine(
        double* out, const double* x, const double* h, const double* weights, double** rates,
        int terms, int rows, int lanes)
    void tb_blend(double* to, const double* source, const double* take, int rows, int lanes)
    bint tb_track(
        double* poison, double* low, double* high, const double* x, const double* due, int rows,
        int lanes)
    void tb_regrowth(
        double* regrown, double* trough, const double* x, const double* high, const double* atol,
        double margin, int rows, int lanes)
    void tb_curve(double* out, const double* curve, const double* share, int rows, int lanes)
    void tb_cubic(
        double* curve, const double* x, const double* y, const double* rate_x, const double* rate_y,
        const double* h, int rows, int lanes)
