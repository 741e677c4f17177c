/* The tbframe core, for an extension module or a program that embeds Python. Nothing is linked. */
#ifndef TBFRAME_H
#define TBFRAME_H

#include <Python.h>

#include "tbframe_types.h"

/* Integrates runs first to last - 1, without the GIL. Threads may share a job if their runs differ.
 * Returns TB_OK if every run got a report, whatever that report says. */
static int (*tb_integrate)(const tb_kernel *kernel, const tb_job *job, size_t first, size_t last);

/* Call once in each source file, with the GIL. Returns 0, or -1 with a Python exception set. */
static inline int tb_import(void)
{
    PyObject *core = PyImport_ImportModule("tbframe._core");
    PyObject *table = core ? PyObject_GetAttrString(core, "__pyx_capi__") : NULL;
    PyObject *capsule = table ? PyMapping_GetItemString(table, "tb_integrate") : NULL;
    void *address = capsule ? PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule)) : NULL;
    memcpy(&tb_integrate, &address, sizeof address);
    Py_XDECREF(capsule);
    Py_XDECREF(table);
    Py_XDECREF(core);
    return address ? 0 : -1;
}

#endif
