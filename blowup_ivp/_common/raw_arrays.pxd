# The compiled forms of the functions in raw_arrays.py, which documents them.

cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_Check
from libc.string cimport memcpy

cdef extern from "numpy/arrayobject.h":
    # Each compiled module has its own table of NumPy's functions and types. This fills it, or returns at once.
    int PyArray_ImportNumPyAPI() except -1

cdef extern from "numpy/arrayscalars.h":
    """
    #define is_numpy_float(item) (Py_TYPE(item) == &PyDoubleArrType_Type)
    #define new_numpy_float() PyArrayScalar_New(Double)
    #define set_numpy_float(scalar, x) PyArrayScalar_ASSIGN(scalar, Double, x)
    """
    bint is_numpy_float(object item)
    object new_numpy_float()
    void set_numpy_float(object scalar, double x)

cdef extern from *:
    """
    #ifdef PYPY_VERSION  /* whose counts leave out the references of Python code */
    #define may_have_hidden_references(array) 1
    #else
    #define may_have_hidden_references(array) (((PyArrayObject_fields *) (array))->weakreflist != NULL)
    #endif
    """
    bint may_have_hidden_references(object array)
    Py_ssize_t Py_REFCNT(object array)


cdef inline double* memory_of(array) noexcept:
    return <double*> cnp.PyArray_DATA(<cnp.ndarray> array)


cdef inline object new_array(double* values, Py_ssize_t size):
    cdef cnp.npy_intp length = size
    PyArray_ImportNumPyAPI()
    array = cnp.PyArray_SimpleNew(1, &length, cnp.NPY_DOUBLE)
    memcpy(memory_of(array), values, size * sizeof(double))
    return array


cdef inline Py_ssize_t count_references(array) noexcept:
    return Py_REFCNT(array)


cdef inline object refilled(array, Py_ssize_t own_references, double* values, Py_ssize_t size):
    PyArray_ImportNumPyAPI()
    is_kept = Py_REFCNT(array) > own_references or may_have_hidden_references(array)
    if is_kept or not (is_float_vector(array, size) and is_plain_array(array)):  # `fun` may also have reshaped it
        return new_array(values, size)
    memcpy(memory_of(array), values, size * sizeof(double))
    return array


cdef inline object numpy_float(double x):
    PyArray_ImportNumPyAPI()
    scalar = new_numpy_float()
    set_numpy_float(scalar, x)
    return scalar


cdef inline bint read(source, double* values, Py_ssize_t size) except -1:
    cdef Py_ssize_t i
    PyArray_ImportNumPyAPI()
    if type(source) is list:
        if len(<list> source) != size:
            return False
        for i in range(size):
            item = (<list> source)[i]
            if not (is_numpy_float(item) or PyFloat_Check(item)):
                return False
            values[i] = PyFloat_AS_DOUBLE(item)
        return True
    if not is_float_vector(source, size):
        return False
    for i in range(size):
        values[i] = (<double*> cnp.PyArray_GETPTR1(<cnp.ndarray> source, i))[0]
    return True


cdef inline bint is_float_vector(source, Py_ssize_t size) noexcept:
    if not cnp.PyArray_CheckExact(source):
        return False
    cdef cnp.ndarray array = <cnp.ndarray> source
    if cnp.PyArray_TYPE(array) != cnp.NPY_DOUBLE or not cnp.PyArray_ISBEHAVED_RO(array):
        return False
    return cnp.PyArray_NDIM(array) == 1 and cnp.PyArray_DIM(array, 0) == size


cdef inline bint is_plain_array(array) except -1:
    return cnp.PyArray_ISCARRAY(<cnp.ndarray?> array)
