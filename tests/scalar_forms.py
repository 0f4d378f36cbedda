"""Convert a fit of arrays into its form on plain floats, so that tests can give both forms the same input."""

from blowup_ivp._asymptotics.scalar_fit import ScalarFit


def as_scalar(fit):
    scalar = ScalarFit()
    for name, value in fit._asdict().items():
        setattr(scalar, name, value)
    return scalar
