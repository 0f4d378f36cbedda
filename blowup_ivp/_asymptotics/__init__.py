"""The mathematics of a solution near its singularity, with no stepping in it.

Throughout, s = |x* - x| is the distance to the singular point, and a slope is taken to vary as ``s ** -power``. An
*approach* is a stretch of steps whose fits agree on x*. A *log step* is the fall of ln s over one step, and the
*log distance* is ln(|x* - x0| / s). The *round-off level* is the share of s by which rounding makes x* uncertain.
"""
