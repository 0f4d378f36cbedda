cimport blowup_ivp._common.raw_arrays as raw_arrays
cimport cython

cdef double HUGE
cdef int CALLS_PER_WATCH
cdef object ndarray

cdef class Work:
    cdef public double limit
    cdef public long long calls, jacobian_calls, njev, nlu

    cpdef void spend(self) except *

cdef class FloatSlopes:
    cdef Py_ssize_t _size

    cdef array(self, double* values)
    cdef void fill(self, double x, double* y, double* slope) except *

cdef class RightHandSide(FloatSlopes):
    cdef readonly object problem, span, refusal, f0, first_state, written
    cdef readonly list samples
    cdef public bint is_lenient
    cdef readonly bint is_finite_at_start
    cdef long long _calls, _sample_gap
    cdef readonly Work work
    cdef object _fun, _argument
    cdef double[64] _values
    cdef tuple _args, _constructor_flags
    cdef double _direction, _low, _high
    cdef Py_ssize_t _lower_derivatives, _own_references
    cdef bint _is_plain, _copies_floats

    @cython.locals(i=Py_ssize_t)
    cdef void fill(self, double x, double* y, double* slope) except *
    @cython.locals(i=Py_ssize_t, size=Py_ssize_t)
    cdef bint _fill_from_numbers(self, returned, double* y, double direction, double* slope) except -1
    cpdef slope(self, x, y)
    cpdef evaluate(self, x, y)
    cdef _from_floats(self, returned)
    cdef _snapshot(self, returned, y)
    cdef _call(self, x, y)
    cdef _watch(self, x, y)
