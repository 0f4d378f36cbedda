cimport cython

from .._output.points cimport Points
from .._problem.rhs cimport Work
from .._stepping.scipy_stepper cimport ScipyStepper

cdef double LAST_X
cdef object new, Position

cdef class ReferenceSteps:
    cdef readonly list mesh
    cdef readonly object last_y
    cdef readonly double h, longest_step
    cdef readonly bint is_short, had_long_step
    cdef ScipyStepper _stepper
    cdef Work _work
    cdef Points _points
    cdef object _output
    cdef double _start, _xi0
    cdef bint _is_endless

    @cython.locals(x=double, xi=double)
    cdef _advance(self, double call_limit, double short_step_share)
