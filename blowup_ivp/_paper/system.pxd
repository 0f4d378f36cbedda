cimport cython
from libc cimport math

from .._problem.rhs cimport FloatSlopes, RightHandSide

cdef double INF, NAN

@cython.locals(top=double, total=double, share=double)
cdef double _norm(double* values, int start, int stop, double constant, double s)

cdef class ParametricSystem(FloatSlopes):
    cdef readonly object span
    cdef readonly double last_rate
    cdef readonly bint met_wrong_rate
    cdef RightHandSide _rhs
    cdef object _transformation
    cdef bint _is_named
    cdef int _n, _top_start, _top_stop, _bottom_start, _bottom_stop
    cdef double _direction, _x, _beyond, _constant, _s

    cdef double _checked(self, double rate)
