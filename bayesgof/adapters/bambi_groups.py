"""The groups of a Bambi model's group-specific terms, and the spread of the effects of groups that it has not seen."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesgof.adapters.bambi_families import unbounded_link
from bayesgof.adapters.bambi_model import group_terms_of, sd_name
from bayesgof.core.rows import Array
from bayesgof.data.columns import name_rows, some
from bayesgof.errors import DataError, NotApplicableError


@dataclass(frozen=True, eq=False)
class Groups:
    """`factors` holds the columns of each grouping in the `fitted` rows. `column` is that of the largest groups."""

    model: Any
    fitted: pd.DataFrame
    factors: list[list[str]]
    column: str

    @classmethod
    def of(cls, model: Any, fitted: pd.DataFrame, covariates: list[str]) -> Groups | None:
        """None if the model has no group-specific term."""
        factors = []
        for terms in group_terms_of(model).values():
            for term in terms:
                columns = [name for name in fitted if name in term.term.factor.var_names]
                if not columns or _count(fitted, columns) != len(np.unique(term.group_index)):
                    raise NotApplicableError(
                        f"the groups of ({term.name}) are not the values of a column; make one, and fit with that"
                    )
                factors.append(columns)
        # A covariate such as `arm` in (1 | arm:site) divides the groups, and is not what is sampled.
        names = [name for columns in factors for name in columns if fitted[name].nunique() > 1]
        if not names:
            return None
        return cls(model, fitted, factors, min(names, key=lambda name: (name in covariates, fitted[name].nunique())))

    def are_new(self, frame: pd.DataFrame) -> Array:
        """Marks the rows of groups that were not fitted. Any other row must be of known groups throughout."""
        if self.column not in frame or frame[self.column].isna().any():
            raise DataError(
                f"give every row of newdata its {self.column}; a label that was not fitted stands for a new group, "
                "and gets the average over groups"
            )
        is_new = self._are_unseen(frame, [self.column])
        for columns in self.factors if not is_new.all() else []:
            if missing := [name for name in columns if name not in frame]:
                raise DataError(f"give newdata the columns of the model's groups, and so {some(missing)}")
            if (partly := self._are_unseen(frame, columns) & ~is_new).any():
                raise NotApplicableError(
                    f"{':'.join(columns)} is new in {name_rows(frame.index, partly, 'row')} of newdata, but "
                    f"{self.column} is not; give groups that were all fitted, or a new {self.column}"
                )
        if is_new.any():
            self._require_averaging()
        return is_new

    def _are_unseen(self, frame: pd.DataFrame, columns: list[str]) -> Array:
        labels, known = (pd.MultiIndex.from_frame(rows[columns].astype(object)) for rows in (frame, self.fitted))
        return ~labels.isin(known)

    def _require_averaging(self) -> None:
        """Refuse new groups unless all their effects add up to one normal effect on the linear predictor of `mu`."""
        terms = group_terms_of(self.model)
        family = self.model.family
        link = unbounded_link(family.name)
        crossed = [own for own in self.factors if _count(self.fitted, [*own, self.column]) > _count(self.fitted, own)]
        if crossed:
            needed = f"nested groups, but {':'.join(crossed[0])} crosses {self.column}"
        elif list(terms) != ["mu"]:
            needed = "group-specific terms for mu alone"
        elif family.link["mu"].name != link:
            needed = f"link={link!r}"
        elif not all(map(_is_normal_about_zero, terms["mu"])):
            needed = "normal priors with a mean of zero for their effects"
        else:
            return
        raise NotApplicableError(
            f"newdata has new groups of {self.column}, and an average over groups needs {needed}; "
            "fit such a model, or keep to the groups that were fitted"
        )

    def sd(self, posterior: Any, frame: pd.DataFrame) -> Array:
        """That (draws, rows) of the sum of a row's effects in new groups. Bambi's effects are independent."""
        variance = 0.0
        for term in group_terms_of(self.model)["mu"]:
            scales = posterior[sd_name(term)].transpose("chain", "draw", ...).to_numpy()
            columns = np.asarray(term.term.expr.eval_new_data(frame), dtype=float).reshape(len(frame), -1)
            variance = variance + scales.reshape(-1, columns.shape[1]) ** 2 @ columns.T**2
        return np.sqrt(variance)


def _count(frame: pd.DataFrame, columns: list[str]) -> int:
    """How many groups the columns make."""
    return len(frame[list(dict.fromkeys(columns))].drop_duplicates())


def _is_normal_about_zero(term: Any) -> bool:
    prior = term.prior
    mean = prior.args.get("mu", 0)
    has_own_sd = isinstance(prior.args.get("sigma"), type(prior))
    return prior.name == "Normal" and has_own_sd and not isinstance(mean, type(prior)) and not np.any(mean)
