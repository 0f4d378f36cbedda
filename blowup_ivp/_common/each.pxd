from libc cimport math

cpdef bint some(condition)
cpdef no(condition)
cpdef fmin(a, b)
cpdef fmax(a, b)
cpdef divide(a, b)
cpdef sqrt(a)
cpdef exp(a)
cpdef expm1(a)
cpdef log(a)
cpdef log1p(a)
