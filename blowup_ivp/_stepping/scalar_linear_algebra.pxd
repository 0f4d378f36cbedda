cimport cython
from libc cimport math

from .._problem.rhs cimport FloatSlopes, Work

cdef int LEAST_CALLS_TO_KEEP
cdef double NAN, DOMAIN_EDGE_STEP_FACTOR, SLOWEST_NEWTON_RATE

@cython.final
cdef class ScalarJacobian:
    cdef long long calls
    cdef bint is_missing, is_kept
    cdef double[1600] start, end
    cdef FloatSlopes _slopes
    cdef object _source
    cdef Work _work
    cdef int _n, _groups, _extra_calls
    cdef bint[1600] _is_entry
    cdef int[40] _group
    cdef double[40] _moved, _response, _slope, _signs

    cdef void take_at_start(self, double x, double* y, double* steps) except *
    @cython.locals(is_given=bint, cost=int)
    cdef void take_at_end(self, double x, double* y, double* slope, double* steps, double h) except *
    cdef void charge(self, int calls) noexcept
    cdef void advance(self) noexcept
    cdef double stiffness(self, int i) noexcept
    @cython.locals(largest=double, nan_if_not_finite=double, before=double, after=double)
    cdef double stiffness_change(self, double h) noexcept
    @cython.locals(largest=double, total=double)
    cdef double spectral_radius(self) noexcept
    cdef void _call(self, double x, double* y, double* slope) except *
    @cython.locals(is_entry=bint, is_finite=bint)
    cdef void _take_differences(self, double x, double* y, double* slope, double* steps) except *
    @cython.locals(nan_if_not_finite=double)
    cdef bint _push_group(self, double x, double* y, double* steps, int group, double factor) except -1
    @cython.locals(entries=list)
    cdef void _ask_user(self, double x, double* y) except *
    cdef bint _ask_user_on_trial(self, double x, double* y) except -1
    @cython.locals(miss=double)
    cdef bint _serves(self, double x, double* y, double* slope, double* steps, double h) except -1

@cython.final
cdef class ScalarLU:
    cdef readonly int size
    cdef double[14400] entries
    cdef double[120] _inverse_pivots
    cdef int[120] _order, _first, _stop

    @cython.locals(best=Py_ssize_t, column=Py_ssize_t, row=Py_ssize_t, pivot_row=Py_ssize_t, j=Py_ssize_t, k=Py_ssize_t)
    @cython.locals(size=Py_ssize_t, source=Py_ssize_t, target=Py_ssize_t, stop=Py_ssize_t, largest=double)
    cdef void factorise(self) noexcept
    @cython.locals(size=Py_ssize_t, start=Py_ssize_t, row=Py_ssize_t, j=Py_ssize_t, k=Py_ssize_t, total=double)
    cdef void solve(self, double* right, double* solution) noexcept
