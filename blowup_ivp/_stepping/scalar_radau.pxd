cimport cython
from libc cimport math

from .._problem.rhs cimport FloatSlopes, Work
from .scalar_linear_algebra cimport ScalarJacobian, ScalarLU

cdef double INF, FURTHEST_EXTRAPOLATION, MAX_STIFFNESS_CHANGE, NEWTON_ERROR_SHARE
cdef int MAX_NEWTON_ITERATIONS
cdef double[3] COLLOCATION_NODES, ESTIMATE_ENTRIES
cdef double[9] DERIVATIVE_ENTRIES, COLLOCATION_ENTRIES

@cython.final
cdef class ScalarRadau:
    cdef ScalarJacobian jacobian
    cdef int calls
    cdef double[40] dy, end, slope, error, newton_error
    cdef FloatSlopes _slopes
    cdef Work _work
    cdef ScalarLU _lu
    cdef int _n
    cdef bint _has_curve
    cdef double _h, _shrink, _curve_h, _curve_shrink, _curve_offset
    cdef double[3] _xs, _rates, _distances
    cdef double[40] _y, _speed, _growth, _state, _f, _curve_speed, _curve_growth, _curve_dy
    cdef double[120] _predicted, _predicted_speed, _coefficients, _z, _residual, _correction

    cdef void restart(self) noexcept
    cdef void place(self, double x, double beyond, double direction, double h, double shrink) noexcept
    @cython.locals(k=int)
    cdef void predict(self, double* y, double* speed, double* growth) noexcept
    cdef double _locate(self, int stage) noexcept
    @cython.locals(k=int, change=double)
    cdef void _extrapolate(self) noexcept
    @cython.locals(ending=int)
    cdef int solve(self, double* scale, double* steps) except -1
    @cython.locals(rate=double)
    cdef int _iterate(self, double* scale) except -1
    @cython.locals(k=int, nan_if_not_finite=double)
    cdef bint _evaluate(self, int stage) except -1
    @cython.locals(k=int, row=int, size=int)
    cdef void _factorise(self) noexcept
    @cython.locals(size=double, nan_if_not_finite=double)
    cdef double _solve_for_correction(self, double* scale) noexcept
    @cython.locals(j=int, k=int)
    cdef void _conclude(self) noexcept
    cdef void accept(self) noexcept
    cdef coefficients(self)
