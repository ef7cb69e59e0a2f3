"""Every kind of model, with every design, in every public call.

A cell is refused by our own error just where its tables say so. Otherwise an estimate must give the same answer on the
same study written in another way, and a posterior about the answer of its maximum. A new feature adds a row to
`tests/every/fits.py` or `tests/every/calls.py`.
"""

import warnings
from functools import cache

import numpy as np
import pytest

import bayesgof as bg
from bayesgof.errors import BayesgofError, BayesgofWarning
from tests.every.calls import CALLS, INTERVALS, PVALUE, RESAMPLES, ROUGH, SAME, VALUES
from tests.every.fits import DESIGNS, KINDS, LEFT_OUT
from tests.marks import cell

# These take no fit, or are about one kind of model alone, and have tests of their own. Multi-state fits have
# their grid in models/test_states.py.
ELSEWHERE = """
    Fit Gamma HalfNormal Normal StudentT __version__ datasets errors read_table homogeneity_test nelson_aalen
    residual_density fit_aalen fit_cox fit_fine_gray fit_parametric from_bambi from_lifelines from_posterior from_pymc
    plot_change_points plot_coefficients plot_posterior pymc_model data formula n_dropped sampler
    observed_curves multistate_rows fit_multistate MultiStateFit occupancy_bands plot_states
"""


def attempt(work, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayesgofWarning)
        try:
            return work(*arguments)
        except BayesgofError as error:
            return error


@cache
def fit_of(kind, design, version):
    return attempt(KINDS[kind].fit, getattr(DESIGNS[design], version))


@cache
def answer(kind, design, version, call):
    fit = fit_of(kind, design, version)
    if isinstance(fit, BayesgofError):
        return fit
    numbers = attempt(CALLS[call].run, fit, getattr(DESIGNS[design], version))
    return numbers if isinstance(numbers, BayesgofError) else np.asarray(numbers, dtype=float)


def agrees(numbers, ours, theirs, is_sampled, may_be_narrower=False):
    """Two estimates differ by rounding and resampling. A posterior differs by its prior, its steps and its draws."""
    if ours.shape != theirs.shape or np.isnan(ours).any() or np.isnan(theirs).any():
        return False
    if numbers == INTERVALS and is_sampled:
        width, their_width = ours[:, 2] - ours[:, 1], theirs[:, 2] - theirs[:, 1]
        is_near = np.abs(ours[:, 0] - theirs[:, 0]) <= 0.25 * their_width  # about one error
        return bool((is_near & (width <= 1.35 * their_width) & (may_be_narrower | (their_width <= 1.35 * width))).all())
    monte_carlo = 4 * np.sqrt(2 * 0.25 / RESAMPLES)
    tolerances = {
        INTERVALS: 1e-4,
        SAME: 0,
        VALUES: 0.25 if is_sampled else 1e-4,
        PVALUE: 2 * monte_carlo if is_sampled else monte_carlo,
        ROUGH: 0.25 if is_sampled else 0.05,
    }
    return np.allclose(ours, theirs, rtol=tolerances[numbers] * (numbers != PVALUE), atol=tolerances[numbers])


def surprise(kind, design, call):
    """What is wrong with one cell, if anything."""
    traits = KINDS[kind].traits | DESIGNS[design].traits | ({"least squares"} if kind == "aalen" else set())
    ours = answer(kind, design, "study", call)
    if CALLS[call].is_refused(traits):
        return None if isinstance(ours, BayesgofError) else "was not refused"
    if isinstance(ours, BayesgofError):
        return f"was refused: {ours}"

    maximum = KINDS[kind].maximum
    has_maximum = maximum and not CALLS[call].is_own(traits) and not KINDS[maximum].refuses & traits
    theirs = answer(maximum, design, "study", call) if has_maximum else answer(kind, design, "twin", call)
    if isinstance(theirs, BayesgofError):
        return f"its twin was refused: {theirs}"
    # Between the cuts of a baseline that is seen at visits, a maximum's curve allows for more shapes than a walk.
    is_curve = not any(word in CALLS[call].names for word in ("summary", "ratio", "coef"))
    may_be_narrower = bool(has_maximum) and is_curve and {"intervals", "free"} <= traits
    if not agrees(CALLS[call].numbers, ours, theirs, "posterior" in traits, may_be_narrower):
        return f"gave {ours.round(4).tolist()} against {theirs.round(4).tolist()}"
    return None


@pytest.mark.parametrize(
    ("design", "kind"),
    [
        cell(design, kind, quick=design == "plain" or kind == "cox")
        for design in DESIGNS
        for kind in KINDS
        if design not in LEFT_OUT.get(kind, ())
    ],
)
def test_each_cell_is_right_or_refused(design, kind):
    fit = fit_of(kind, design, "study")
    if KINDS[kind].refuses & DESIGNS[design].traits:
        assert isinstance(fit, BayesgofError)
        return
    assert isinstance(fit, bg.Fit), fit
    assert {call: found for call in CALLS if (found := surprise(kind, design, call))} == {}


def test_every_public_call_has_a_row():
    public = {*bg.__all__, *(name for name in dir(bg.Fit) if not name.startswith("_"))}
    assert {name for call in CALLS.values() for name in call.names.split()} == public - set(ELSEWHERE.split())


def test_a_wrong_answer_would_be_seen():
    right = np.array([[1.0, 0.6, 1.4]])
    assert not agrees(INTERVALS, np.array([[1.0, 0.8, 1.2]]), right, is_sampled=True)
    assert not agrees(INTERVALS, right + 0.3, right, is_sampled=True)
    assert not agrees(INTERVALS, right * 1.001, right, is_sampled=False)
    assert not agrees(PVALUE, np.array(np.nan), np.array(np.nan), is_sampled=False)
