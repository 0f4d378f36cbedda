"""Inputs for the mechanics on plain floats, from those for arrays."""

from blowup_ivp._asymptotics.scalar_fit import ScalarFit


def as_scalar(fit):
    scalar = ScalarFit()
    for name, value in fit._asdict().items():
        setattr(scalar, name, value)
    return scalar
