from libc cimport math

cdef double INF, TINY, LAST_X, COARSEST_ROUND_OFF, ERROR_FLOOR, LOW_ORDER_CUT, MAX_CUT, MAX_DEPTH, MAX_GROWTH
cdef double MAX_LOG_GROWTH, MAX_SHARE, MAX_TREND, MIN_TREND, NO_TREND, SAFETY, SHORTEST_SHARE

cdef class ScalarStepSize:
    cdef readonly double h, longest
    cdef readonly int rejections, crossings
    cdef double _first, _max_step, _ideal, _barrier, _width
    cdef bint _is_barred

    cpdef plan(self, fit, double travelled, double remaining, double round_off, bint is_rising, double exemption)
    cpdef accept(self, step, double ratio)
    cpdef reject(self, step, double ratio)
