cimport cython

from .._asymptotics.scalar_fit cimport ScalarFit
from .._output.points cimport Points, xi_step
from .._stepping.scalar_kernel cimport ScalarKernel
from .._stepping.scalar_records cimport ScalarReport, ScalarStep
from .._stepping.scalar_step_size cimport ScalarStepSize

cdef double INF, NAN, TINY, LAST_X, CHECKPOINT_SHARE, PROBED_SHARE, SETTLED_POWER, SUSTAINED
cdef double SHRINKAGE, LEAST_RATIO, SURPRISING_RATIO
cdef int CALLS_BETWEEN_LOOKS
cdef object new, Approach, Position

cdef class SingleSteps:
    cdef readonly double ratio, widest, distance, pause, look
    cdef readonly long long calls, surprises
    cdef readonly bint is_retry, is_stopped
    cdef ScalarStepSize _step_size
    cdef ScalarFit _fit, _last_fit
    cdef ScalarReport _report, _quiet_report
    cdef object _detector, _output, _plain_output
    cdef Points _points
    cdef bint _has_moved
    cdef double _start, _end, _direction, _x, _beyond, _last_x, _last_beyond, _xi, _xi_scale, _gap, _next_slope
    cdef double _most_calls, _most_travelled, _steepest, _power, _s_error, _gain, _sunk, _deep_pause, _resumption

    cpdef here(self)
    cdef _approach(self, double x, double beyond, ScalarFit fit)
    @cython.locals(travelled=double, last_travelled=double, scalar=ScalarKernel, is_stuck=bint)
    cdef void _advance(self, kernel, double stop, double round_off, double exemption)
    cdef void _move(self, ScalarReport report, double landing) noexcept
    cdef bint _is_quiet_rejection(self, double travelled) noexcept
    @cython.locals(is_examining=bint)
    cdef bint _is_quiet(self, kernel, double travelled) except -1
    cdef void _note_quiet(self, kernel, double travelled)
