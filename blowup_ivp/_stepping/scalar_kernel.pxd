cimport cython
from libc cimport math

from .._asymptotics.scalar_fit cimport solve_depth
from .._problem.rhs cimport FloatSlopes
from .scalar_records cimport ScalarReport, ScalarStep

cdef double EPS, TINY, HUGE, INF, NAN, LOG_HUGE, ALMOST_ZERO, LOG_BAND, DIFFERENCE_STEP, MAX_MISMATCH
cdef double LOWEST_POWER, MIN_CONVEXITY, MIN_GAIN, MIN_POWER, ROUGH_UNDERESTIMATE, SINGULAR_POWER
cdef double COUPLED_SHARE, COUPLING_GAIN, DOMINANT_ALLOWANCE, FLOOR, MOTION_ALLOWANCE, NOISE_GAIN, RESOLVED
cdef double LOWEST_FLOOR, ROUNDING, SUNK, ROUGH_SHIFT, UNKNOWN_DRIFT
cdef int LAST, PROBES, SMALL_SYSTEM
cdef int[13] FIRST
cdef double[13] NODES, FIFTH, SECOND_FIFTH, THIRD
cdef double[13][13] WEIGHTS
cdef double[24] FRACTIONS

cdef class ScalarKernel:
    cdef readonly object rhs, implicit
    cdef readonly int calls
    cdef FloatSlopes _slopes
    cdef int _n, _dominant
    cdef bint _has_floor
    cdef double _direction, _rtol, _depth, _error_factor, _top_motion, _x, _beyond, _h, _shrink
    cdef double[64] _y, _slope, _atol, _power, _drift, _last_drift, _peak, _largest_motion, _top_speed
    cdef double[64] _from_rest, _lowest_floor, _noise, _gain, _start, _speed, _growth, _dy, _end, _end_slope, _predicted
    cdef double[64] _motion, _allowed, _floor, _fifth, _shift
    cdef double[64][13] _stages

    cpdef double try_step(self, double x, double beyond, ScalarStep step) except? -1
    @cython.locals(top=double)
    cdef void _take_stages(self, double h, double depth) except *
    @cython.locals(worst_fifth=double, worst_third=double, fifth=double, second=double, third=double, roughness=double)
    @cython.locals(size=double, motion=double, stretched=double, allowed=double, held=double, singular=bint)
    cdef double _error_ratio(self, double depth, double s_end, double stretch, bint is_rising, double exemption)
    @cython.locals(is_young=bint)
    cdef double _floor_of(self, int i) noexcept
    cdef double _allow_for_noise(self, int i, double depth, double most_coupled) noexcept
    @cython.locals(steepest=double, activity=double)
    cpdef void take_step(self, ScalarStep step, double travelled, ScalarReport report)
    cdef bint _is_eligible(self, int i, bint approaching)
    cdef double _fit(self, double distance, bint approaching)
    cpdef state(self)
    cdef double* floats(self) noexcept
    @cython.locals(most_apart=double, most_response=double, turn=double)
    cpdef suits_other_stepper(self)
    @cython.locals(worst=double)
    cpdef double unsettled(self, double s, double depth, double tolerance)
    cdef double _snapped(self, int i) noexcept
    cdef void _extrapolate(self, double s, double depth) noexcept
    @cython.locals(shift=double, scale=double, mismatch=double)
    cpdef double probe(self, position, double s, double horizon)
    cpdef attracts(self, position, double s, double depth)
