cimport cython
from libc cimport math

from .._asymptotics.scalar_fit cimport ScalarFit
from .scalar_records cimport ScalarReport, ScalarStep

cdef double INF, TINY, LAST_X, COARSEST_ROUND_OFF, LEAST_ERROR_RATIO, LOW_ORDER_STEP_FACTOR, MIN_STEP_FACTOR
cdef double MAX_LOG_STEP, MAX_STEP_FACTOR
cdef double FIT_ERROR_CLEARANCE, MAX_IMPLICIT_TREND_FACTOR
cdef double MAX_LOG_GROWTH, MAX_APPROACH_STEP_SHARE, MAX_TREND_FACTOR, MIN_TREND_FACTOR, FIRST_TREND_FACTOR
cdef double STEP_SAFETY_FACTOR, SHORT_STEP_SHARE, LAPSED_SLOPE_SHARE, OUTLASTED_PEAK_WIDTHS

cdef class ScalarStepSize:
    cdef readonly ScalarStep step
    cdef readonly double h, longest
    cdef readonly int rejections, crossings
    cdef double _first_step, _max_step, _last_ideal_step, _jump_edge, _jump_width, _peak_at, _peak_width, _since_peak
    cdef double _next_peak_slope
    cdef double _max_trend
    cdef bint _ends_at_jump, _is_active

    @cython.locals(h=double, lands=bint, crosses_jump=bint, doubled_twice=bint, is_peak_recent=bint)
    cpdef void plan(self, ScalarFit fit, double travelled, double remaining, double round_off, double exemption)
    @cython.locals(uncertainty=double, max_log_step=double)
    cdef double _max_log_step(self, ScalarFit fit, double travelled, double round_off) noexcept
    @cython.locals(trend=double)
    cpdef void accept(self, double ratio, ScalarReport report, double travelled)
    cpdef void reject(self, double ratio)
    cpdef void suit_stepper(self, bint is_implicit)
