cimport cython
from libc cimport math

from .._asymptotics.scalar_fit cimport ScalarFit
from .scalar_records cimport ScalarReport, ScalarStep

cdef double INF, TINY, LAST_X, COARSEST_ROUND_OFF, ERROR_FLOOR, LOW_ORDER_CUT, MAX_CUT, MAX_DEPTH, MAX_GROWTH
cdef double FIT_MARGIN
cdef double MAX_LOG_GROWTH, MAX_SHARE, MAX_TREND, MIN_TREND, NO_TREND, SAFETY, SHORTEST_SHARE, LAPSED, OUTLASTING

cdef class ScalarStepSize:
    cdef readonly ScalarStep step
    cdef readonly double h, longest
    cdef readonly int rejections, crossings
    cdef double _first, _max_step, _ideal, _barrier, _width, _spike_at, _spike_width, _since, _next_slope
    cdef bint _is_barred, _is_active

    @cython.locals(blur=double, deepest=double, lands=bint, is_rising=bint)
    cpdef void plan(self, ScalarFit fit, double travelled, double remaining, double round_off, double exemption)
    cpdef void accept(self, double ratio, ScalarReport report, double travelled)
    cpdef void reject(self, double ratio)
