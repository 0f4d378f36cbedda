cimport cython
from libc cimport math

cdef double INF, TINY, ALMOST_ZERO, MAX_CHANGE, NEWTON_TOLERANCE, REGULARISER
cdef int NEWTON_ROUNDS

cpdef double solve_depth(double gain, double mean)
@cython.locals(efolds=double, gain=double, growth=double)
cpdef refit(last, double distance, double depth, double power, double exponent)
