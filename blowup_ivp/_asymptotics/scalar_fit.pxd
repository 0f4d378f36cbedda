from libc cimport math

cdef double INF, TINY, ALMOST_ZERO, MAX_FITTED_LOG_STEP, MAX_X_STAR_CHANGE_SHARE, FIT_NEWTON_RTOL, EXPREL_REGULARISER
cdef double MAX_EXPM1_ARGUMENT
cdef int FIT_NEWTON_ITERATIONS
cdef object new, Fit

cpdef double solve_log_step(double gain, double mean)

cdef class ScalarFit:
    cdef public double s, power, log_step, s_error, log_distance_fitted, gain, growth
    cdef public bint converging

    cdef void _clear(self) noexcept
    cpdef void refit(self, ScalarFit last, double distance, double log_step, double power, double exponent) noexcept
    cpdef frozen(self)
