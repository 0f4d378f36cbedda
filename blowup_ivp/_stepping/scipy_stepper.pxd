cimport blowup_ivp._common.raw_arrays as raw_arrays
cimport cython
from libc cimport math

from .._problem.rhs cimport FloatSlopes

cdef double INF, RK_MAX_FACTOR, RK_MIN_FACTOR, RK_SAFETY
cdef Py_ssize_t SMALL_SYSTEM

cdef class ScipyStepper:
    cdef readonly double t
    cdef readonly object y, solver
    cdef readonly bint finished
    cdef object _work, _dot_zeros, _fun, _step
    cdef long long _asked, _njev, _nlu
    cdef readonly long long jacobian_calls

    cpdef bint step(self) except -1
    cdef bint _is_finite(self, y) except -1

cdef class QuickRK45:
    cdef object _solver, _fun, _all, _all_but_last, _first, _last, _sum, _tolerances
    cdef list _stages
    cdef double _direction
    cdef Py_ssize_t _n
    cdef bint _in_loops
    cdef double* _sum_view
    cdef double* _atol
    cdef double* _rtol
    cdef double* _slopes
    cdef double[64] _stage, _slope
    cdef FloatSlopes _floats
    cdef double* _y
    cdef double* _y_new

    @cython.locals(length=double, x_new=double, h=double)
    cpdef step(self)
    @cython.locals(first=Py_ssize_t, node=double)
    cdef void _fill_stages(self, FloatSlopes floats, double x, double h)
    cdef _state(self, slopes, weights, double h)
    cdef double _error(self, y_new, double h) except? -1
