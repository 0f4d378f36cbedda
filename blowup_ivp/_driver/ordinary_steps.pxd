from .._problem.rhs cimport Work
from .._stepping.scipy_stepper cimport ScipyStepper
from .monitor cimport GrowthMonitor

cdef double LAST_X

cdef class OrdinarySteps:
    cdef readonly double x, x_old, x_older, h, travelled
    cdef readonly object y, y_old, y_older
    cdef ScipyStepper _stepper
    cdef GrowthMonitor _monitor
    cdef Work _work
    cdef double _x0, _xi0, _direction

    cpdef int advance(self, output, double most_calls) except? -1
