from libc cimport math

cdef double INF, TINY, RECORD_RISE, FORGET_EVERY, STEP_SHARE, NEAR_SHARE, SPIKE, SWING, SHARP_PEAK
cdef double UNLIKE, LOOSE_STEP, LEAP, BLIND_STEP, IN_MOTION, DEEPER, BLIND_SHARE, AGREEING, NOTE_EVERY

cdef double magnitude(value)
cdef bint turns_back(one, other)

cdef class GrowthMonitor:
    cdef readonly double activity, steepest, blind_for, longest_blind_step
    cdef object _stages, _last_y, _all_atol, _near_y, _last_change, _all_top, _harmless, _riser
    cdef list _values, _near
    cdef bint _is_large, _is_turning, _had_risen
    cdef int _n, _count
    cdef double _rtol, _reach, _rough, _pause_ratio, _last_at, _before_at, _forget_at, _note_at
    cdef double _pause, _last_pause
    cdef double[16] _weights, _atol, _from_rest, _record, _recent, _top, _last, _before, _ahead
    cdef double[16] _rising_since, _near_since, _blind, _was_loose

    cpdef int observe(self, y, double h, double travelled)
    cdef tuple _choose(self, y, double h)
    cdef (double, double, bint, bint) _read_stages(self, int i, list slopes, double h, double tolerance, bint is_young)
    cdef bint _follow_slope(self, int i, double slope, double at, double h, double travelled, bint steady, bint is_loose)
    cdef void _follow_speed(self, int i, double speed, double h, double motion)
    cdef bint _follow_blindness(self, int i, value, double h, double travelled, double tolerance)
    cdef int _follow_pause(self, change)
    cdef int _keep_time(self, double travelled)
