"""Run the checks of a report at one level for them all, resampling further where too few could hide a fault."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesgof import limits
from bayesgof.core.multiplicity import JointLevel
from bayesgof.data.grouping import RISK_SCORE
from bayesgof.errors import NotApplicableError
from bayesgof.report.battery import Battery
from bayesgof.report.records import CHECKS, Check, Fault, TermTest
from bayesgof.report.records.base import WHOLE_MODEL
from bayesgof.report.trials import LARGE

_GROWTH = 4  # of a check's resamples, from one round to the next
_MOST_STATISTICS = 20_000_000  # that one check may simulate
_COLUMNS = ["check", "term", "pvalue", "within_check", "adjusted"]

Results = dict[Check, list[TermTest]]


class _Test(NamedTuple):
    """A test, with the `weight` of each of its statistics."""

    check: Check
    result: TermTest
    weight: float

    @property
    def ratio(self) -> float:
        return self.result.pvalue / self.weight


def run_checks(battery: Battery, alpha: float, for_remedies: bool = False) -> pd.DataFrame:
    """A row for each test, with its p-value `adjusted` for all the tests, and for those `within_check` alone.

    `for_remedies`, the checks that lead to none are not run, but keep their shares. No check is run twice.
    """
    results: Results = {}
    unused_share = 0.0
    for check in sorted(CHECKS.values(), key=lambda check: check.order):
        if check.name not in battery.tested and check.applies(battery):
            if for_remedies and not check.has_remedies:
                unused_share += check.share
                continue
            battery.tested[check.name] = check.run(battery)
        if battery.tested.get(check.name):
            results[check] = battery.tested[check.name]
    if not results and for_remedies:
        return pd.DataFrame(columns=_COLUMNS)
    if not results:
        reasons = "; ".join(f"{name}: {why}" for name, why in battery.skipped.items())
        raise NotApplicableError(f"no check applies: {reasons}")

    level = _level(_weighted(results), unused_share)
    critical_ratio = level.critical_ratio(alpha)
    while wanted := _wanted_resamples(battery, results, critical_ratio):
        check, size = wanted
        battery.raised[check.name] = size
        results[check] = battery.tested[check.name] = check.run(battery) or results[check]
    battery.options.engines.clear()  # on large data, they take more memory than the fit

    rows = []
    for check, own in results.items():
        tests = _weighted({check: own})
        within_check = _level(tests)
        for test in tests:
            term, pvalue = test.result[:2]
            rows.append((check.name, term, pvalue, within_check.adjusted(test.ratio), level.adjusted(test.ratio)))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _weighted(results: Results) -> list[_Test]:
    """Each check's share is spread evenly over its statistics."""
    tests = []
    names = {check.name for check in results}
    for check, own in results.items():
        share = check.share / 2 if check.gives_way_to in names else check.share
        weight = share / sum(result.n_statistics for result in own)
        tests += [_Test(check, result, weight) for result in own]
    return tests


def _level(tests: list[_Test], other_weight: float = 0.0) -> JointLevel:
    weights = []
    simulated = []
    for _, result, weight in tests:
        if result.simulated is None:
            other_weight += weight * result.n_statistics
        else:
            weights += [weight] * result.n_statistics
            simulated.append(result.simulated)
    return JointLevel(np.array(weights), np.hstack(simulated) if simulated else np.empty((0, 0)), other_weight)


def _wanted_resamples(battery: Battery, results: Results, critical_ratio: float) -> tuple[Check, int] | None:
    """A check with a test that is undecided and could matter, and the resamples to give it next.

    A test could matter unless its fault is found already. One of the whole model matters only while nothing is.
    """
    found: set[Fault] = set()
    undecided = []
    for test in _weighted(results):
        fault = test.check.fault(battery, test.result.term)
        enough = _enough_resamples(battery, test, critical_ratio)
        if enough is not None:
            undecided.append((test, fault, enough))
        elif test.ratio <= critical_ratio:
            found.add(fault)

    for test, fault, enough in sorted(undecided, key=lambda entry: entry[0].ratio):
        is_vague = fault.term in (WHOLE_MODEL, RISK_SCORE) and not fault.kind.in_time
        if fault in found or (is_vague and found):
            continue
        size = test.result.n_resamples
        assert size is not None
        most = min(int(_MOST_STATISTICS * test.weight / test.check.share / test.check.cost), limits.RESAMPLES)
        if size < most and battery.raised.get(test.check.name, 0) <= size:
            return test.check, min(_GROWTH * size, enough, most)
        if test.ratio > critical_ratio:
            battery.note(f"The {test.check.title} of {test.result.term} is undecided after {size:,} resamples.")
    return None


def _enough_resamples(battery: Battery, test: _Test, critical_ratio: float) -> int | None:
    """The resamples that would decide a test, or None if it is decided.

    It is undecided while few resamples are expected beyond its critical value, and at most twice as many have come. So
    it can fail only at a number of resamples that is fixed beforehand, and stopping early does not raise its level.
    """
    size = test.result.n_resamples
    if size is None:
        return None
    critical_pvalue = critical_ratio * test.weight
    wanted_hits = test.check.wanted_hits if battery.n_rows <= LARGE else 1
    enough = math.ceil(wanted_hits / critical_pvalue)
    hits = round(test.result.pvalue * (size + 1)) - 1
    return enough if size < enough and hits <= 2 * critical_pvalue * size else None
