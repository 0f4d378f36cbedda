cimport cython
from libc cimport math

from .points cimport Points

cdef double EPS, LOG_EXPONENT, LOG_HUGE

@cython.locals(u=double, i=Py_ssize_t, start=double, speed=double, limit=double, power=double, value=double)
cpdef double append_tail(Points points, singular, double log_distance, double direction, double xi0, double xi_rate) except? -1
