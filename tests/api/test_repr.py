"""A result can be printed whatever has been done to its fields."""

import copy

import pytest

from blowup_ivp import BlowupResult, blowup_event, find_critical, solve_blowup_batch, solve_blowup_ivp


def square(x, y):
    return y**2


def names_shown(result):
    return {line.split(":")[0].strip() for line in repr(result).splitlines() if ":" in line}


@pytest.mark.parametrize("events", [None, blowup_event(terminal=2)], ids=["one singularity", "two"])
def test_a_solve_is_shown_without_any_one_of_its_fields(events):
    whole = solve_blowup_ivp(lambda x, y: 1 + y**2, (0, 6), [0.0], events=events)
    assert ("singularities" in names_shown(whole)) == (events is not None)
    for name in whole:
        partial = copy.copy(whole)
        del partial[name]
        assert name not in names_shown(partial)
        assert names_shown(whole) - {name} <= names_shown(partial)


@pytest.mark.parametrize("fields", [{"t": [0.0]}, {"x": 1}, {"singularities": None}, {"singularities": (1.0,)}])
def test_a_result_that_the_user_made_shows_the_fields_that_it_has(fields):
    assert names_shown(BlowupResult(**fields)) == set(fields)


def test_an_empty_result_is_shown_as_scipy_shows_its_own():
    assert repr(BlowupResult()) == "BlowupResult()"


def test_a_batch_is_shown_without_any_one_of_its_fields():
    whole = solve_blowup_batch(square, (0, 1), [[-1.0, 4.0]], t_eval=[0.1])
    for name in vars(whole):
        partial = copy.copy(whole)
        delattr(partial, name)
        assert names_shown(partial) == names_shown(whole) - {name}


def test_a_critical_value_is_shown_when_its_solves_have_been_emptied():
    found = find_critical(lambda x, y, p: y**2, (0, 4), lambda p: [p], (0.1, 1))
    found.below.clear()
    assert {"value", "below", "above"} <= names_shown(found)
