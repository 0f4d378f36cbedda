cdef double INF
cdef object new, Report, Step

cdef class ScalarStep:
    cdef public double h, depth, s_end, stretch, exemption
    cdef public bint is_rising, lands

    cpdef ScalarStep take(self, step)
    cpdef frozen(self)

cdef class ScalarReport:
    cdef readonly double distance, depth, power, exponent, dominant_slope, steepest, activity
    cdef readonly Py_ssize_t dominant, sunk
    cdef readonly bint moved, rounded

    cpdef ScalarReport take(self, report)
    cpdef frozen(self)
