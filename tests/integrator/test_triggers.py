"""The typed loop hides no step that matters: a run that is shown every step gives the same answer."""

import pytest
from problems import LOOK_ALIKES, SINGULAR

from blowup_ivp import solve_blowup_ivp
from blowup_ivp._integrator.stepper_choice import StepperChoice


@pytest.mark.parametrize("case", SINGULAR + LOOK_ALIKES, ids=lambda case: case.name)
def test_quiet_steps_change_nothing(case, monkeypatch):
    usual = solve_blowup_ivp(case.fun, case.span, case.y0, rtol=1e-8)
    monkeypatch.setattr(StepperChoice, "is_voting", True)  # which only sets `Triggers.every_step`
    watched = solve_blowup_ivp(case.fun, case.span, case.y0, rtol=1e-8)

    assert (watched.outcome, watched.nfev) == (usual.outcome, usual.nfev)
    assert watched.t[-1] == pytest.approx(usual.t[-1], rel=1e-12)
