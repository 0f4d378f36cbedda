cimport cython

from .._asymptotics.scalar_fit cimport ScalarFit
from .._output.points cimport Points, xi_step
from .._stepping.scalar_kernel cimport ScalarKernel
from .._stepping.scalar_records cimport ScalarReport, ScalarStep
from .._stepping.scalar_step_size cimport ScalarStepSize
from .triggers cimport Triggers

cdef double INF, SURPRISING_ERROR_RATIO
cdef int CALLS_BETWEEN_STIFFNESS_TESTS
cdef object new, Approach, Position

@cython.final
cdef class SingleSteps:
    cdef readonly Triggers triggers
    cdef readonly double error_ratio, widest_step, quiet_distance
    cdef readonly long long calls, surprising_rejections
    cdef readonly bint is_retry, is_stopped_by_event
    cdef ScalarStepSize _step_size
    cdef ScalarFit _fit, _last_fit
    cdef ScalarReport _report, _quiet_report
    cdef object _detector, _output, _plain_output
    cdef Points _points
    cdef bint _has_moved
    cdef double _start, _end, _direction, _x, _beyond, _last_x, _last_beyond, _xi, _xi_scale, _unreported_distance

    cpdef here(self)
    @cython.locals(travelled=double, remaining=double)
    cdef _approach(self, double x, double beyond, ScalarFit fit)
    @cython.locals(travelled=double, last_travelled=double, scalar_kernel=ScalarKernel, may_be_stuck=bint)
    cdef void _advance(self, kernel, double stop, double round_off, double exemption)
    @cython.locals(room=double)
    cdef void _plan(self, double travelled, double stop, double round_off, double exemption)
    cdef void _attempt(self, kernel, ScalarKernel scalar_kernel)
    cdef void _move(self, ScalarReport report, bint lands, double stop) noexcept
    cdef void _record(self, kernel, ScalarKernel scalar_kernel, double last_travelled)
    cdef void _note_quiet_step(self, kernel, double travelled)
