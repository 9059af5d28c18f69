"""A user's table on its way into a model: its covariates, weights, and who is left out."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.data import covariates
from bayesedu.data.checks import Cause, Checks
from bayesedu.data.design import Design, Moments
from bayesedu.data.formulas import Formula
from bayesedu.data.readers import Source
from bayesedu.data.recipes import Recipe
from bayesedu.errors import DataError, unknown

__all__ = ["Cause", "MissingCovariates", "Table"]

_MOST_STUDENTS_NAMED = 25
_MOST_OTHERS_NAMED = 500
_WAYS_WITH_MISSING = ("refuse", "drop", "indicator")


class MissingCovariates(DataError):
    """Some students lack a covariate, and are to be dropped: pass this to `Table.exclude`.

    Attributes
    ----------
    left_out
        The `student`, `column` and `cause` of each.
    """

    left_out: pd.DataFrame


class Table(Checks):
    """A table being checked, from which covariates are built.

    Parameters
    ----------
    source, columns
        The data, and their header for each of our names.
    missing_covariates
        What `design` does where a covariate is missing: name the rows, raise `MissingCovariates`,
        or fill the gap and add a covariate that marks it.
    weights
        The column of sampling weights, with which `scale` and `center` then count the students.
    fitted
        The table of the fitted data, if these are other students. Its scaling, categories and
        bases then hold here too.

    Attributes
    ----------
    recipes
        By the text of a formula, how its covariates were made, for each time that it was used.
    left_out
        The `student`, `column` and `cause` of those whom `exclude` has removed.
    """

    def __init__(
        self,
        source: Source,
        columns: Mapping[str, str] | None = None,
        *,
        missing_covariates: Literal["refuse", "drop", "indicator"] = "refuse",
        weights: str | None = None,
        fitted: "Table | None" = None,
    ) -> None:
        if missing_covariates not in _WAYS_WITH_MISSING:
            raise unknown("value of 'missing_covariates'", missing_covariates, _WAYS_WITH_MISSING)
        super().__init__(source, columns)
        self.missing_covariates = missing_covariates
        self.fitted = fitted
        self._weight_column = weights
        self.left_out = pd.DataFrame({"student": [], "column": [], "cause": []})
        self._unread, self._given = self.frame, dict(self._theirs)
        self._start(self._unread)

    def _start(self, frame: pd.DataFrame) -> None:
        """Forget all that reading has done."""
        self.frame, self._theirs = frame.copy(deep=False), dict(self._given)
        self._claimed, self._problems, self._faulty = set(self._mapped), [], set()
        self.recipes: dict[str, list[Recipe]] = {}
        self._moments: dict[tuple[str, ...], list[Moments]] = {}
        self._as_categories: set[str] = set()

    def leave_out(self, students: pd.Series, why: str) -> None:
        """Drop these students' rows, warn, and say so in the note that goes with every result."""
        gone = students.unique().tolist()
        self.frame = self.frame[~self.frame["student"].isin(gone)].copy()
        self._announce(gone, why)

    def exclude(self, gaps: MissingCovariates) -> Self:
        """The table as it was before any check, without the students who lack a covariate."""
        other = copy.copy(self)
        earlier = [self.left_out] * bool(len(self.left_out))
        other.left_out = pd.concat([*earlier, gaps.left_out], ignore_index=True)
        gone = other.left_out["student"].unique().tolist()
        students = self._unread["student" if "student" in self._unread else self._theirs["student"]]
        other._start(self._unread[~students.isin(gone)])
        other._announce(gone, "a missing covariate")
        return other

    def _announce(self, gone: list[Any], why: str) -> None:
        if self.frame.empty:
            raise DataError(f"Every student would be left out for {why}.")
        finding = f"Students left out for {why}: {len(gone):,}."
        self.frame.attrs["note"] = f"{self.frame.attrs.get('note', '')} {finding}".strip()
        # Of other students than the fitted ones there is no model to ask.
        most = _MOST_STUDENTS_NAMED if self.fitted is None else _MOST_OTHERS_NAMED
        named = ", ".join(map(str, gone[:most])) + " and more" * (len(gone) > most)
        where = "; `model.left_out` lists them all" * (self.fitted is None)
        self.warn(f"{finding} They are {named}{where}.")

    def weights(self, column: str) -> pd.Series:
        """Check a column of sampling weights, and return them by student, in the frame's order."""
        if column not in self:
            raise unknown("column in 'weights'", column, self.frame.columns)
        if column == "student":
            raise DataError("'weights' cannot be the column of identifiers.")
        self.numbers(column, 0, missing=True)
        self.raise_problems(column)
        self.per_student(column)
        first = ~self.frame["student"].duplicated()
        self.refuse(first & self.frame[column].isna(), column, "the weight is missing")
        self.raise_problems()
        weights = self.frame[column][first].set_axis(pd.Index(self.frame["student"][first]))
        if not weights.any():
            raise DataError(f"Column {self._theirs.get(column, column)!r}: every weight is zero.")
        return weights

    def design(self, formula: str | None, rows: Any = None) -> Design:
        """Build the covariates of `formula` on the mask `rows`, or else once for each student."""
        self._adopt(Formula(formula, list(self.frame.columns)).spellings)
        parsed = Formula(formula, list(self.frame.columns))
        if rows is None:
            rows = ~self.frame["student"].duplicated()
            for column in parsed.columns:
                self.per_student(column)
        rows = np.asarray(rows, dtype=bool)
        recipe = self._fitted_recipe(parsed)
        columns = {
            name: self._covariate(name, rows, parsed, recipe)[rows] for name in parsed.spellings
        }
        self._check_missing(parsed, rows, recipe)
        self.raise_problems()
        if recipe is not None:
            self._check_categories(recipe, columns, parsed)
        names, matrix = self._apply(parsed, columns, self.frame.index[rows], recipe)
        for name, values in zip(names, matrix.T, strict=True):
            broken = np.zeros(len(rows), dtype=bool)
            broken[rows] = ~np.isfinite(values)
            self.refuse(broken, name, "the covariate is not a finite number")
        self.raise_problems()
        return self.checked(names, matrix)

    def evaluate(self, formula: str | None, frame: pd.DataFrame) -> tuple[list[str], Array]:
        """The covariates' names and values on rows made from those that `design` has checked.

        `frame` has the index of the rows that it was made from. Scaling and categories are its own,
        or those of its counterpart in the fitted table.
        """
        parsed = Formula(formula, list(frame.columns))
        columns = {name: frame[column] for name, column in parsed.spellings.items()}
        if (recipe := self._fitted_recipe(parsed)) is not None:
            columns = {
                name: self._as_fitted(values, recipe.categories.get(name)).values
                for name, values in columns.items()
            }
        return self._apply(parsed, columns, frame.index, recipe)

    def checked(self, names: Sequence[str], matrix: Array) -> Design:
        """A design that can be estimated; for other students, one with the fitted moments."""
        earlier = self._moments.setdefault(tuple(names), [])
        if self.fitted is None:
            design = Design.checked(names, matrix)
        else:
            moments = _counterpart(self.fitted._moments, tuple(names), len(earlier))
            design = Design(tuple(names), np.ascontiguousarray(matrix, np.float64), moments)
        earlier.append(Moments(design.mean, design.sd))
        return design

    def _fitted_recipe(self, formula: Formula) -> Recipe | None:
        if self.fitted is None or not formula.columns:
            return None
        uses = len(self.recipes.get(formula.text, ()))
        return _counterpart(self.fitted.recipes, formula.text, uses)

    def _apply(
        self, formula: Formula, columns: dict[str, pd.Series], rows: pd.Index, recipe: Recipe | None
    ) -> tuple[list[str], Array]:
        with formula.refusing():
            if recipe is None and columns:
                recipe = formula.recipe(columns, self._repeats(rows))
            if self.fitted is None and formula.text not in self.recipes:
                for doubt in formula.doubts(recipe):
                    self.warn(doubt)
            if recipe is None:
                return [], np.empty((len(rows), 0))
            self.recipes.setdefault(formula.text, []).append(recipe)
            return recipe.apply(columns)

    def _repeats(self, rows: pd.Index) -> Array | None:
        """The rows' weights as counts of students, in which the lightest student counts once."""
        if self._weight_column is None:
            return None
        weights = self.weights(self._weight_column)
        of_rows = self.frame[self._weight_column].loc[rows].to_numpy(np.float64)
        return of_rows / weights[weights > 0].min()

    def _covariate(
        self, name: str, rows: Array, formula: Formula, recipe: Recipe | None
    ) -> pd.Series:
        """A column as numbers or as categories, with what is wrong with it noted."""
        column = formula.spellings[name]
        if self._check_read(column).any():
            return self.frame[column]
        if recipe is not None:
            reading, advice = self._as_fitted(self.frame[column], recipe.categories.get(name)), ""
        else:
            reading = self._read_covariate(column, rows, formula)
            advice = f"; for categories write C({name})"
        for bad, cause in reading.faults:
            self.refuse(rows & bad, column, _quoting(column, cause + advice))
        if reading.warning:
            self.warn(f"Column {column!r} {reading.warning}. To confirm this write C({name}).")
        numbers = reading.values.dtype.kind in "biuf"
        if not numbers:
            self._as_categories.add(column)
        # What another formula took as categories must stay so, to be read alike once it is saved.
        elif self.frame[column].dtype == "str" and column not in self._as_categories | self._faulty:
            self.frame[column] = reading.values
        return reading.values

    def _read_covariate(self, column: str, rows: Array, formula: Formula) -> covariates.Reading:
        if column not in formula.categorical:
            header = self._theirs.get(column, column)
            cause = self._unfit.get(header)
            if column == "student" and column in formula.bare:
                cause = "it identifies the students"
            if cause:
                self.complain(f"Column {header!r} cannot be a covariate: {cause}.")
                return covariates.Reading(self.frame[column], [])
            coded = set(self._codes_of(column).values()) == {0, 1}
            if coded and column not in self._as_categories:
                self._use_codes(column)
            if self.frame[column].dtype == "str":
                return covariates.read_text(self.frame[column], rows, bare=column in formula.bare)
        return covariates.Reading(self.frame[column], [])

    def _as_fitted(self, given: pd.Series, categories: Any) -> covariates.Reading:
        return covariates.read_as_fitted(given, categories, self._codes_of(str(given.name)))

    def _check_missing(self, formula: Formula, rows: Array, recipe: Recipe | None) -> None:
        marked = {name for names in recipe.indicators.values() for name in names} if recipe else ()
        lacking = []
        for name, column in formula.spellings.items():
            absent = rows & self.frame[column].isna().to_numpy()
            header = self._theirs.get(column, column)
            if not absent.any() or name in marked:
                continue
            if self.missing_covariates == "drop":
                students = self.frame["student"][absent].unique()
                about = {"column": header, "cause": f"the covariate {header!r} is missing"}
                lacking.append(pd.DataFrame({"student": students, **about}))
            elif recipe is not None:
                cause = "the covariate is missing, and the fit has no coefficient for that"
                self.refuse(absent, column, cause)
            elif absent.sum() == rows.sum():
                self.complain(f"Column {header!r}: the covariate is missing in every row.")
            elif self.missing_covariates == "refuse":
                advice = "missing_covariates='drop' or 'indicator' allows that"
                self.refuse(absent, column, f"the covariate is missing; {advice}")
        if lacking:
            self.raise_problems()
            gaps = MissingCovariates(f"Some students lack a covariate of {formula.text[:200]!r}.")
            gaps.left_out = pd.concat(lacking, ignore_index=True).drop_duplicates()
            raise gaps

    def _check_categories(
        self, recipe: Recipe, columns: dict[str, pd.Series], formula: Formula
    ) -> None:
        with formula.refusing():
            unseen = recipe.unseen(columns)
        for factor, values in unseen.items():
            self._refuse_unseen(factor, values.dropna(), covariates.unseen(recipe.levels[factor]))
        self.raise_problems()

    def _refuse_unseen(self, factor: str, values: pd.Series, cause: str) -> None:
        rows = self.frame.index.isin(values.index)
        self.refuse(rows, factor, lambda row: f"{values.astype(object)[row.name]:.15g} {cause}")


def _quoting(column: str, cause: str) -> Cause:
    return lambda row: f"{row[column]!r} {cause}"


def _counterpart[K, V](fitted: Mapping[K, list[V]], key: K, use: int) -> V:
    """What the fitted table kept from the same use of a formula, or from its last."""
    if key not in fitted:
        raise DataError(f"These students need the covariates {key!r}, which the fit does not have.")
    return fitted[key][min(use, len(fitted[key]) - 1)]
