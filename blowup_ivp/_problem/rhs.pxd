cimport cython

cdef double HUGE
cdef int CALLS_PER_WATCH
cdef object float64, ndarray, getweakrefcount

cdef extern from "Python.h":
    Py_ssize_t getrefcount "Py_REFCNT"(object)

cdef class Work:
    cdef public double limit
    cdef public long long calls, jacobian_calls, njev, nlu

    cpdef void spend(self) except *

cdef class FloatSlopes:
    cdef Py_ssize_t _size
    cdef object _buffer
    cdef double[::1] _buffer_view

    @cython.locals(i=Py_ssize_t)
    cdef array(self, double* values)
    cdef void fill(self, double x, double* y, double* slope) except *

cdef class RightHandSide(FloatSlopes):
    cdef readonly object problem, span, refusal, f0, first_state, written
    cdef readonly list samples
    cdef public bint is_lenient
    cdef readonly bint is_finite_at_start
    cdef long long _calls, _sample_gap
    cdef readonly Work work
    cdef object _fun, _x_cell, _argument
    cdef double[::1] _x_view, _argument_view
    cdef double[64] _values
    cdef tuple _args, _constructor_flags
    cdef double _direction, _low, _high
    cdef Py_ssize_t _lower_derivatives, _own_references
    cdef bint _is_plain, _copies_floats, _reuses_argument

    @cython.locals(i=Py_ssize_t)
    cdef void fill(self, double x, double* y, double* slope) except *
    @cython.locals(i=Py_ssize_t, size=Py_ssize_t)
    cdef bint _fill_from_numbers(self, values, double* y, double direction, double* slope) except -1
    @cython.locals(i=Py_ssize_t)
    cdef _argument_holding(self, double* y)
    cpdef slope(self, x, y)
    cpdef evaluate(self, x, y)
    cdef bint _copy_floats(self, list values, double* floats)
    cdef _from_floats(self, returned)
    cdef _snapshot(self, returned, y)
    cdef _call(self, x, y)
    cdef _watch(self, x, y)
