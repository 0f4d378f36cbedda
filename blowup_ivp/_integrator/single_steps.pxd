cimport cython

from .._asymptotics.scalar_fit cimport refit
from .._stepping.scalar_step_size cimport ScalarStepSize

cdef double INF, TINY, LAST_X, CHECKPOINT_SHARE, SHRINKAGE, SETTLED_POWER, SUSTAINED, LEAST_RATIO, SURPRISING_RATIO
cdef int CALLS_BETWEEN_LOOKS

cdef class SingleSteps:
    cdef readonly object step, report, last_quiet, before
    cdef readonly double ratio, widest, distance, pause, look
    cdef readonly long long calls, surprises
    cdef readonly bint is_retry, is_stopped
    cdef ScalarStepSize _step_size
    cdef object _output, _plain_output, _sunk
    cdef list _plain_steps
    cdef double _start, _end, _direction
    cdef double _most_calls, _most_travelled, _steepest, _power, _s_error, _gain, _deep_pause, _resumption

    @cython.locals(travelled=double, last_travelled=double, x=double, last_x=double, beyond=double, lands=bint)
    cdef _advance(self, kernel, here, double stop, double round_off, double exemption)
    cdef bint _is_quiet_rejection(self, double travelled) noexcept
    @cython.locals(is_examining=bint, is_settled=bint)
    cdef bint _is_quiet(self, kernel, report, last_fit, fit, double travelled) except -1
