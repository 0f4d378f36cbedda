cdef Py_ssize_t SMALL_SYSTEM

cdef class ScipyStepper:
    cdef readonly double t
    cdef readonly object y, solver
    cdef readonly bint finished
    cdef object _work, _dot_zeros, _fun, _step
    cdef long long _asked, _njev, _nlu
    cdef readonly long long jacobian_calls

    cpdef bint step(self) except -1
    cdef bint _is_finite(self, y) except -1
