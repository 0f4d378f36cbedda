cimport cython
from libc cimport math

from .._asymptotics.scalar_fit cimport solve_log_step
from .._problem.rhs cimport FloatSlopes
from .scalar_radau cimport ScalarRadau
from .scalar_records cimport ScalarReport, ScalarStep

cdef double EPS, TINY, HUGE, INF, NAN, LOG_HUGE, ALMOST_ZERO, LOGARITHM_EXPONENT_BAND, STABILITY_DIFFERENCE_SHARE, MAX_PROBE_MISMATCH
cdef double THIRD_ORDER_WEIGHT, LOWEST_POWER, MIN_CONVEXITY, MIN_SLOPE_GAIN, MIN_POWER, ROUGH_UNDERESTIMATE, SINGULAR_POWER
cdef double DOMINANT_ALLOWANCE, ADAPTIVE_ATOL_SHARE, INCREMENT_ALLOWANCE
cdef double NOISE_GAIN, RESOLVED_INCREMENT_RATIO
cdef double LEAVING_ZERO_SHARE, LEAST_ATOL_SHARE, ROUNDING_ERROR_SHARE, BELOW_TOLERANCE_MARGIN, ROUGH_X_ERROR_FACTOR
cdef double UNKNOWN_DRIFT
cdef double DIFFERENCE_SHARE, LEAST_RELATIVE_DIFFERENCE_STEP, LEAST_DIFFERENCE_STEP, NOISE_CLEARANCE
cdef double RELATIVE_DIFFERENCE_STEP
cdef double EXPLICIT_REACH, HALVING_ERROR_RATIO, MAX_TRUE_ERROR_SHARE, TRUE_ERROR_ROOT_FACTOR, NEWTON_ERROR_SHARE
cdef double DAMPING_TIME_SCALES, RETRY_ERROR_RATIO
cdef int NEWTON_CONVERGED, NEWTON_NOT_FINITE, LAST_STAGE, PROBE_DEPTH_COUNT, SMALL_SYSTEM
cdef int[13] FIRST_USED_STAGE
cdef double[13] STAGE_NODES, FIFTH_ORDER_ROW, SECOND_FIFTH_ORDER_ROW, THIRD_ORDER_ROW
cdef double[13][13] STAGE_WEIGHTS
cdef double[24] PROBE_FRACTION_LIST

cdef class ScalarKernel:
    cdef readonly object rhs
    cdef readonly bint implicit, has_radau
    cdef readonly int calls
    cdef FloatSlopes _slopes
    cdef int _n, _dominant
    cdef ScalarRadau _radau
    cdef object _jacobian, _remedies
    cdef bint _has_adaptive_atol, _has_switched, _differences_toward_zero
    cdef double _error_slack, _third_order_ratio, _noise_share
    cdef double _direction, _rtol, _log_step, _error_factor, _largest_increment_of_all, _x, _beyond, _h, _shrink
    cdef double[64] _y, _slope, _atol, _power, _drift, _last_drift, _peak, _largest_increment, _top_speed
    cdef double[64] _from_rest, _least_atol, _noise, _gain, _start, _speed, _growth, _dy, _end, _end_slope, _predicted
    cdef double[64] _increment, _allowed, _adaptive_atol, _noise_allowance, _squared_error, _x_error, _newton_scale, _difference_steps
    cdef double[64][13] _stages

    cpdef double try_step(self, double x, double beyond, ScalarStep step) except? -1
    @cython.locals(largest=double)
    cdef void _change_variable(self, double h, double log_step) noexcept
    @cython.locals(dy=double, rate=double, distance=double)
    cdef void _take_stages(self, double h, double log_step) except *
    @cython.locals(size=double, increment=double, stretched=double, allowed=double)
    @cython.locals(adaptive_atol=double, start=double, speed=double, singular=bint, soars=bint)
    cdef void _set_allowed_error(self, ScalarStep step)
    @cython.locals(worst_fifth_squared=double, worst_third_squared=double, nan_if_not_finite=double)
    @cython.locals(fifth=double, second_fifth=double, third=double, roughness=double)
    cdef double _error_ratio(self) noexcept
    @cython.locals(radau=ScalarRadau, scale=double, size=double)
    cdef double _try_radau(self, ScalarStep step) except? -1
    cdef void _take_end_from_radau(self, ScalarStep step)
    @cython.locals(worst=double, likely=double, nan_if_not_finite=double)
    cdef double _radau_error_ratio(self) noexcept
    @cython.locals(share=double, largest=double, size=double, step=double, toward_zero=bint)
    cdef void _set_difference_steps(self, double* y, double h) noexcept
    cdef double _undamped_noise(self, int i, double h) noexcept
    @cython.locals(is_leaving_rest=bint, scale=double)
    cdef double _adaptive_atol_of(self, int i) noexcept
    cdef double _allow_for_noise(self, int i, double log_step) noexcept
    cpdef void take_step(self, ScalarStep step, double travelled, ScalarReport report)
    @cython.locals(steepest=double, activity=double, speed=double, has_ever_moved=bint)
    cdef void _move_to_end(self, double distance, double travelled, ScalarReport report)
    cdef bint _is_eligible(self, int i, bint approaching)
    cdef double _fit(self, double distance, bint approaching)
    cpdef state(self)
    cdef double* floats(self) noexcept
    @cython.locals(largest_state_gap=double, largest_derivative_gap=double)
    cpdef suits_other_stepper(self)
    @cython.locals(worst=double)
    cpdef double unsettled(self, double s, double log_step, double tolerance)
    cdef double _snapped_power(self, int i) noexcept
    cdef void _extrapolate(self, double s, double log_distance) noexcept
    @cython.locals(x_error=double, scale=double, mismatch=double)
    cpdef double probe(self, position, double s, double horizon)
    cpdef attracts(self, position, double s, double log_distance)
