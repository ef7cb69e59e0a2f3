"""The partial likelihood and its derivatives against loops over event times and finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from bayesgof.core.partial_likelihood import PartialLikelihood
from bayesgof.core.risk_sets import RiskSets
from tests.core.dense import DESIGNS, Paper, make_rows, risk_table
from tests.reference.cases import agree

BETA = np.array([0.3, -0.2, 0.25])
each_design = pytest.mark.parametrize("design", DESIGNS)


@each_design
def test_risk_sets(design):
    rows, _ = make_rows(**DESIGNS[design])
    sets = RiskSets(rows)
    times, at_risk, events = risk_table(rows)
    agree(sets.times, times, 0)
    agree(sets.events, rows.weight @ events, 1e-12)
    agree(sets.exposure.integrate(np.eye(len(times))), at_risk, 1e-12)


@pytest.mark.parametrize("efron", [False, True])
@each_design
def test_value_and_derivatives(design, efron):
    rows, _ = make_rows(**DESIGNS[design])
    likelihood = PartialLikelihood(rows, efron)
    _, at_risk, events = risk_table(rows)

    def plain(beta):
        eta = likelihood.z @ beta + rows.offset
        total = 0.0
        for y, dn in zip(at_risk.T, events.T, strict=True):
            d = int(dn.sum())
            risk = rows.weight * np.exp(eta)
            total += (rows.weight * dn) @ eta
            total -= sum(rows.weight @ dn / d * np.log(risk @ (y - efron * k / d * dn)) for k in range(d))
        return total

    value, score, information = likelihood(BETA)
    steps = 1e-5 * np.eye(3)
    agree(value, plain(BETA), 1e-12)
    agree(score, [(plain(BETA + h) - plain(BETA - h)) / 2e-5 for h in steps], 1e-7)
    agree(information, [(likelihood(BETA - h)[1] - likelihood(BETA + h)[1]) / 2e-5 for h in steps], 1e-7)


@each_design
def test_residuals_and_sandwich_terms(design):
    rows, copies = make_rows(**DESIGNS[design])
    likelihood = PartialLikelihood(rows)
    state = likelihood.at(BETA)
    scale = likelihood.scale
    paper = Paper(rows, BETA / likelihood.scale)
    agree(state.expected, paper.compensator.sum(axis=1), 1e-10)
    agree(state.score_residuals(), np.einsum("ij,ijp->ip", paper.dm, paper.z) / scale, 1e-10)
    agree(state.cluster_scores(copies), rows.by_subject(paper.scores("liu")) / scale / np.sqrt(copies)[:, None], 1e-10)
    g = np.cos(paper.times)
    dense = np.einsum("i,j,ij,ijp,ijq->pq", rows.weight, g, paper.compensator, paper.z / scale, paper.z / scale)
    agree(state.weighted_information(g[state.sets.slot]), dense, 1e-10)


def test_a_huge_offset_changes_nothing():
    rows, _ = make_rows(entry=True)
    plain = PartialLikelihood(rows)(BETA)
    shifted = PartialLikelihood(replace(rows, offset=rows.offset + 5000))(BETA)
    for ours, theirs in zip(shifted, plain, strict=True):
        agree(ours, theirs, 1e-9)
