from .._asymptotics.scalar_fit cimport refit
from .._stepping.scalar_step_size cimport ScalarStepSize

cdef double INF, LAST_X, CHECKPOINT_SHARE, SHRINKAGE, SETTLED_POWER, SUSTAINED
cdef int CALLS_BETWEEN_LOOKS

cdef class SingleSteps:
    cdef readonly object step, report, last_quiet, before
    cdef readonly double ratio, distance, pause, look
    cdef readonly long long calls
    cdef readonly bint is_retry, is_stopped
    cdef ScalarStepSize _step_size
    cdef object _output
    cdef double _start, _end, _direction

    cpdef advance(self, kernel, here, long long calls, double stop, double round_off, double exemption, levels)
    cdef bint _is_quiet(self, kernel, report, here, levels) except -1
