from libc cimport math

cdef double INF, TINY, ALMOST_ZERO, DEEPEST_FIT, MAX_CHANGE, NEWTON_TOLERANCE, REGULARISER
cdef int NEWTON_ROUNDS
cdef object new, Fit

cpdef double solve_depth(double gain, double mean)

cdef class ScalarFit:
    cdef public double s, power, depth, s_error, efolds, gain, growth
    cdef public bint converging

    cdef void _clear(self) noexcept
    cpdef void refit(self, ScalarFit last, double distance, double depth, double power, double exponent) noexcept
    cpdef frozen(self)
