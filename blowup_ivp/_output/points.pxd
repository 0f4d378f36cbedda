cimport blowup_ivp._common.raw_arrays as raw_arrays
cimport cython

cdef double LEAST_XI_STEP

cpdef double xi_step(double h, double log_step, double travelled) noexcept

cdef class Points:
    cdef object _dtype, _table, _states
    cdef double* _numbers
    cdef Py_ssize_t _width, _count, _rows

    cdef void _make_room(self, Py_ssize_t rows)
    cpdef void append(self, double x, double xi, y)
    cdef void append_floats(self, double x, double xi, double* y)
    cdef void prepare(self, Py_ssize_t component, double value)
    @cython.locals(first=Py_ssize_t)
    cdef void commit(self, double x, double xi)
    @cython.locals(rows=object)
    cpdef columns(self)
