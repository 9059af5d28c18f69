"""The students of a model: who they are, how much each counts, and who was left out."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.data.names import find_column
from bayesedu.data.readers import Source, as_frame
from bayesedu.data.table import MissingCovariates, Table
from bayesedu.definition.outcomes import Groups, group_students
from bayesedu.tools.settings import Settings

_MOST_CAUSES_COUNTED = 6


@dataclass(frozen=True, kw_only=True)
class SharedOptions(Settings):
    """The base of every model's options.

    Attributes
    ----------
    weights
        The column of sampling weights, with one value for each student.
    missing_covariates
        What to do with a student who lacks a covariate: "refuse" the table, "drop" the student, or
        fill the gap and add an "indicator" of it.
    """

    # Options that a release did not have. Like the shared ones, they are saved only where in use.
    _added: ClassVar[tuple[str, ...]] = ()

    weights: str | None = None
    missing_covariates: Literal["refuse", "drop", "indicator"] = "refuse"

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as JSON values, the shared ones only where they are in use.

        A checkpoint or a saved fit from before they existed then describes the same model.
        """
        fields, optional = (
            self.__dataclass_fields__,
            ("weights", "missing_covariates", *self._added),
        )
        return {
            name: value
            for name, value in super().to_dict().items()
            if name not in optional or getattr(self, name) != fields[name].default
        }


class Students(ABC):
    """The part of a model that reads a table, for the fit or for other students.

    Attributes
    ----------
    _fitted
        In a model of other students, the model that was fitted. Whatever is derived from the data
        and says what a parameter means must be taken from it.
    """

    options: Any
    data: pd.DataFrame
    left_out: pd.DataFrame
    _columns: dict[str, str]
    _table: Table
    _fitted: Self | None = None

    @abstractmethod
    def _read(self, table: Table) -> None:
        """Check and sort the table, and keep what the other hooks need of it.

        It may set `left_out`. It is called again if students must be dropped for their covariates.
        """

    def _reshape(self, data: Source, columns: Mapping[str, str]) -> Source:
        """The data in the layout of `_read`, for a model that accepts another too."""
        return data

    def _open(self, data: Source) -> Table:
        """The table for `_read`."""
        return Table(
            self._reshape(data, self._columns),
            self._columns,
            missing_covariates=getattr(self.options, "missing_covariates", "refuse"),
            weights=self._weight_column,
            fitted=None if self._fitted is None else self._fitted._table,
        )

    def _take(self, data: Source) -> None:
        """Read the students."""
        table = self._open(data)
        while True:
            self.left_out = pd.DataFrame({"student": [], "cause": pd.Series(dtype="str")})
            try:
                self._read(table)
                break
            except MissingCovariates as gaps:
                table = table.exclude(gaps)
        if lists := [found for found in (self.left_out, table.left_out) if len(found)]:
            self.left_out = pd.concat(lists, ignore_index=True)
        self._read_weights(table)
        self._table = table
        self.data = table.frame = table.frame.reset_index(drop=True)

    def _for_students(self, data: Source, columns: Mapping[str, str] | None = None) -> Self:
        """The same model over other students: its options, parameters, priors and coordinates.

        Their columns may have our names, or those in `columns`: by default, the fitted data's.
        """
        fitted = self._fitted or self
        other = object.__new__(type(self))
        vars(other).update(
            (name, value)
            for name, value in vars(fitted).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        )
        columns = fitted._columns if columns is None else columns
        frame = as_frame(fitted._reshape(data, columns), [str(columns.get("student", "student"))])
        other._fitted = fitted
        other._columns = {
            ours: theirs for ours, theirs in columns.items() if find_column(theirs, frame.columns)
        }
        other._take(frame)
        return other

    @cached_property
    def _students(self) -> Array:
        return np.asarray(self.data["student"].unique())

    def _groups(self, by: str | None) -> Groups:
        return group_students(self.data, by, self._weights)

    # Sampling weights.

    @property
    def _weight_column(self) -> str | None:
        # In a model whose subjects have weights, the option may hold those instead.
        given = getattr(self.options, "weights", None)
        return given if isinstance(given, str) else None

    def _read_weights(self, table: Table) -> Array:
        """Check the weights and return each student's. `_read` may call it, once it has sorted."""
        column = self._weight_column
        if column is not None and self._fitted is not None and column not in table:
            table.warn(f"These students have no column {column!r}, so each counts once.")
            table.frame[column] = 1.0
        if column is not None:
            table.weights(column)
        table.raise_problems()
        return self._weights_of(table.frame)

    def _weights_of(self, table: pd.DataFrame) -> Array:
        """The weight of each student, in their order in `self.data` or in a simulated table."""
        first_rows = ~table["student"].duplicated().to_numpy()
        if self._weight_column is None:
            return np.ones(first_rows.sum())
        weights = self._with_weights(table)[self._weight_column]
        return weights.to_numpy(dtype=np.float64)[first_rows]

    def _with_weights(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of this model's students, with the column of weights if it lacks it."""
        if self._weight_column is None or self._weight_column in table:
            return table
        table = table.copy()
        places = pd.Index(self._students).get_indexer(pd.Index(table["student"]))
        table[self._weight_column] = self._weights[places]
        return table

    @cached_property
    def _weights(self) -> Array:
        """Each student's weight as it was given, or one."""
        return self._weights_of(self.data)

    @cached_property
    def _likelihood_weights(self) -> Array | None:
        """The weights scaled to sum to the number of students who have any; None without them."""
        if self._weight_column is None:
            return None
        return self._weights / self._weights[self._weights > 0].mean()

    @property
    def _effective_students(self) -> float | None:
        """Kish's count of the equally weighted students who would be as precise."""
        weights = self._likelihood_weights
        return None if weights is None else float(weights.sum() ** 2 / (weights**2).sum())

    # What results say of the students.

    @property
    def _left_out_counts(self) -> dict[str, int]:
        """How many students each cause left out, the commonest first.

        A cause that applies to one student may quote their record, so it is not named.
        """
        listed = self.left_out[["student", "cause"]].dropna().drop_duplicates("student")
        # A model may also list a single record of a student who stays.
        counts = listed["cause"][~listed["student"].isin(self._students)].value_counts()
        common = counts[counts > 1].head(_MOST_CAUSES_COUNTED)
        rest = int(counts.sum() - common.sum())
        found = {str(cause): int(count) for cause, count in common.items()}
        return found | ({"a cause given in `left_out`": rest} if rest else {})

    def _about_weights(self) -> list[str]:
        if not (effective := self._effective_students):
            return []
        return [
            f"Weighted by {self._weight_column!r}: as precise as about {effective:,.0f} "
            f"students, a design effect of {np.count_nonzero(self._weights) / effective:.2f}."
        ]

    def _about_students(self) -> list[str]:
        """Lines for the printed model."""
        lines = self._about_weights()
        if len(self.left_out):
            counts = self.left_out.groupby("cause")["student"].nunique()
            counts = counts.sort_values(ascending=False, kind="stable")
            lines.append(f"Students in `left_out`: {self.left_out['student'].nunique():,}")
            lines += [f"  {n:,}: {cause}" for cause, n in counts.head(_MOST_CAUSES_COUNTED).items()]
            lines += ["  and other causes"] * (len(counts) > _MOST_CAUSES_COUNTED)
        return lines
