cimport cython
from libc cimport math

from .._problem.rhs cimport FloatSlopes, RightHandSide

cdef double INF, NAN

@cython.locals(largest=double, total=double, share=double)
cdef double _norm(double* values, int start, int stop, double constant, double s)

cdef class ParametricSystem(FloatSlopes):
    cdef readonly object span
    cdef readonly double last_rate
    cdef readonly bint met_wrong_rate
    cdef RightHandSide _rhs
    cdef object _transformation
    cdef bint _has_named_g
    cdef int _n, _numerator_start, _numerator_stop, _denominator_start, _denominator_stop
    cdef double _direction, _x, _beyond, _constant, _s

    cdef double _checked_rate(self, double rate)
