"""Which predictions a fit to recurrent events has: a mean count, and no chance of lasting."""

import numpy as np

from bayesgof.data.columns import as_values, levels_of, some
from bayesgof.data.table import SurvivalTable
from bayesgof.errors import NotApplicableError
from bayesgof.models.model import Model


def require_one_event(model: Model, what: str) -> None:
    """Refuse `what` if subjects stay at risk after an event, when exp(-cumulative hazard) is no chance of anything."""
    if model.table.recurrent:
        raise NotApplicableError(
            f"subjects have repeated events, so this fit gives their mean count and not {what}; use fit.mean_count, "
            "or for the time to the first event, fit each subject's rows up to and with that event"
        )


def require_mean_count(model: Model) -> None:
    """Refuse unless the cumulative hazard at fixed covariates is the mean number of events."""
    if not model.table.recurrent:
        raise NotApplicableError(
            "no subject has more than one event, so this fit has no mean count; use fit.survival, "
            "or join each subject's start/stop rows with subject="
        )
    if names := _following_events(model.table):
        raise NotApplicableError(
            f"{some(names)} changes only when a subject has an event, so nobody keeps one value of it while events "
            "are counted; fit the model without it for a mean count, or use fit.hazard for the rate at a given value"
        )


def _following_events(table: SurvivalTable) -> list[str]:
    """The columns that change within subjects, and only just after an event, as the number of the event does."""
    rows = table.rows
    order = np.lexsort((rows.start, rows.subject))
    earlier, later = order[:-1], order[1:]
    continues = rows.subject[earlier] == rows.subject[later]
    names = []
    for name in table.parsed.covariate_columns:
        codes, _ = levels_of(as_values(table.frame[name]))
        changes = continues & (codes[earlier] != codes[later])
        if changes.any() and rows.event[earlier[changes]].all():
            names.append(name)
    return names
