cimport cython

from .._asymptotics.scalar_fit cimport ScalarFit
from .._stepping.scalar_records cimport ScalarReport
from .._stepping.scalar_step_size cimport ScalarStepSize

cdef double INF, TINY, LAST_X, PROBED_SHARE, SUSTAINED_LOG_DISTANCE, JUMP_ERROR_RATIO
cdef object CHECKPOINT_SHARE, fabs

# These also serve batches, so their arguments have no C types.
cpdef is_within_checkpoint_share(s, travelled)
cpdef has_power_moved(power, checkpoint_power)
cpdef has_step_shrunk(h, longest)
cpdef has_step_collapsed(h, longest)

@cython.final
cdef class Triggers:
    cdef public bint every_step
    cdef public double calls_due, travelled_due, stiffness_test_calls
    cdef public bint is_examining
    cdef public double next_decade_slope, decisive_slope, checkpoint_power, probing_error_share
    cdef public Py_ssize_t count_below_tolerance
    cdef public double near_miss_gain, stability_test_travelled, least_activity, last_activity, near_miss_activity, resumption_factor

    cdef bint fires_on_acceptance(
        self, long long calls, double travelled, ScalarReport report, ScalarFit fit, ScalarFit last_fit
    ) except -1
    cdef bint fires_on_stiffness_test(self, long long calls, ScalarStepSize step_size, kernel) except -1
    @cython.locals(may_be_noise=bint, may_be_jump_or_not_finite=bint, has_step_vanished=bint)
    cdef bint fires_on_rejection(
        self, long long calls, double error_ratio, bint is_retry, ScalarStepSize step_size
    ) except -1
    cdef bint begins_examination(self, double travelled, ScalarFit fit) except -1

    cdef bint _is_pause_due(self, long long calls, double travelled) noexcept
    cdef bint _is_out_of_floats(self, double travelled) noexcept
    cdef bint _has_approach_ended(self, ScalarFit fit) noexcept
    @cython.locals(may_need_noise_measured=bint, may_reach_horizon=bint, may_probe=bint)
    cdef bint _may_examination_act(self, double travelled, ScalarReport report, ScalarFit fit) except -1
    cdef bint _is_crossing_decisive(self, ScalarReport report) noexcept
    cdef bint _has_peak_passed(self, ScalarFit fit, ScalarFit last_fit) noexcept
    @cython.locals(has_paused=bint)
    cdef bint _has_motion_resumed(self, ScalarReport report) noexcept
    cdef bint _is_stability_test_due(self, double travelled, ScalarReport report) noexcept
