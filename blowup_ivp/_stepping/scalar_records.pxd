cdef double INF
cdef object new, Report, Step

cdef class ScalarStep:
    cdef public double h, log_step, s_end, stretch, exemption
    cdef public bint is_rising, lands

    cpdef ScalarStep take(self, step)
    cpdef frozen(self)

cdef class ScalarReport:
    cdef readonly double distance, log_step, power, exponent, dominant_slope, steepest, activity
    cdef readonly Py_ssize_t dominant, below_tolerance
    cdef readonly bint moved, rounded

    cpdef ScalarReport take(self, report)
    cpdef frozen(self)
