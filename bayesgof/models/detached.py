"""A model inside another, which holds the table, the call and the draws for both."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

from bayesgof.data.table import SurvivalTable
from bayesgof.models.protocol import Model
from bayesgof.models.storage.codec import CLASSES, saved, tag_of

_SHARED = [field.name for field in fields(Model)]


@saved("detached")
@dataclass(frozen=True, eq=False)
class Detached:
    """The tag of a saved class of model, and the fields that are its own."""

    tag: str
    own: dict[str, Any]

    @classmethod
    def of(cls, model: Model) -> Detached:
        own = {field.name: getattr(model, field.name) for field in fields(model) if field.name not in _SHARED}
        return cls(str(tag_of(model)), own)

    def attached(self, outer: Model, table: SurvivalTable) -> Any:
        """The model again, on this table, with the call, the record and the draws of the `outer` one."""
        return CLASSES[self.tag](
            table=table, spec=outer.spec, record=outer.record, posterior=outer.posterior, **self.own
        )
