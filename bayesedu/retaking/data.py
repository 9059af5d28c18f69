"""Checks a cross-section of exam takers, and arranges it for the likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesedu._types import Array
from bayesedu.core.regression import LinearIndex
from bayesedu.data.formulas import Design, Formula
from bayesedu.data.table import Table
from bayesedu.retaking.factors import FactorsData
from bayesedu.retaking.grid import Grid
from bayesedu.retaking.schooling import Schooling, choice_flags

_KNOTS = 10
# A score this many robust sds from the median is a typing error, and would stretch the grid.
_WILDEST_SCORE = 12
_MOST_GROUPS = 50
_MOST_BEYOND_KNOTS = 0.05


@dataclass(frozen=True, eq=False)
class Takers:
    """The students of one cross-section.

    A background is what an entrant starts with: a group, covariates and, with schooling, a
    middle-school GPA. A pattern is a background and a schooling choice, numbered by background and
    then by choice. Without schooling there is one choice.

    Attributes
    ----------
    options
        With nothing left as None.
    group, attempt, background, choice
        Of each student. Attempts are top-coded.
    measures
        (students, measures): GPA and then the subjects.
    covariates, pattern_group
        Of each pattern.
    """

    options: Any
    index: LinearIndex
    group: Array
    attempt: Array
    measures: Array
    background: Array
    choice: Array
    covariates: Array
    pattern_group: Array
    schooling: Schooling | None

    @property
    def names(self) -> list[str]:
        """Of the measures."""
        return ["gpa", *self.options.subjects]

    @property
    def weights(self) -> Array:
        """Of the measures in the placement score."""
        return np.array([self.options.gpa_weight, *self.options.weights])

    @property
    def n_choices(self) -> int:
        return len(self.schooling.flags) if self.schooling else 1

    @property
    def pattern(self) -> Array:
        return self.background * self.n_choices + self.choice

    @cached_property
    def score(self) -> Array:
        return self.measures @ self.weights

    @cached_property
    def grid(self) -> Grid:
        """It reaches well past every score, so that next to no mass falls off its ends."""
        mean, sd = self.score.mean(), self.score.std()
        low = min(self.score.min() - 0.75 * sd, mean - 4.5 * sd)
        high = max(self.score.max() + 0.75 * sd, mean + 4.5 * sd)
        return Grid.spanning(low, high, self.options.grid_points)

    @cached_property
    def utility_basis(self) -> Array:
        """(knots, scores): the normal cdfs whose mix is the utility of a score."""
        knots = np.array(self.options.knots)[:, None]
        return ndtr((self.grid.scores - knots) / self.options.bandwidth)

    @cached_property
    def factors(self) -> FactorsData:
        anchors = [self.names.index(name) for name in self.options.anchors]
        return FactorsData(np.array(anchors), np.delete(np.arange(len(self.names)), anchors))


def read(table: Table, options: Any) -> Takers:
    """Check and sort the table."""
    names = ["gpa", *options.subjects]
    chosen = [*options.schools, "tutoring"] if options.schooling else []
    _check_columns(table, options, names, chosen)
    frame = table.frame
    groups = options.groups or _labels(frame, "group")
    group = codes(frame, "group", groups)
    _check_groups(table, groups, group, names)
    measures = np.ascontiguousarray(frame[names].to_numpy(dtype=np.float64))
    score = measures @ [options.gpa_weight, *options.weights]
    _check_scores(table, names, score)
    table.raise_problems()

    flags = choice_flags(len(options.schools)) if chosen else np.zeros((1, 0), dtype=np.int64)
    choice = choices(frame[chosen], flags)
    design, alternatives = _covariates(table, options.covariates, names, chosen, flags, choice)
    grades = _labels(frame, "middle_gpa") if chosen else ("all",)
    grade = codes(frame, "middle_gpa", grades) if chosen else np.zeros_like(group)
    keys = np.column_stack([group, grade, alternatives.reshape(len(frame), -1)])
    _, first, background = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    schooling = None
    if chosen:
        counts = np.bincount(background)
        schooling = Schooling(options, grades, len(groups), group[first], grade[first], counts)
    options = _complete(options, groups, score)
    _check_knots(table, options, score)
    return Takers(
        options,
        LinearIndex("score", design, ("group", "measure")),
        group,
        np.minimum(frame["attempt"].to_numpy(), options.top_attempt),
        measures,
        background,
        choice,
        alternatives[first].reshape(len(first) * len(flags), len(design.names)),
        np.repeat(group[first], len(flags)),
        schooling,
    )


def choices(columns: pd.DataFrame, flags: Array) -> Array:
    """Each student's schooling choice, as a row of `flags`."""
    return (columns.to_numpy()[:, None, :] == flags).all(axis=-1).argmax(axis=-1)


def codes(frame: pd.DataFrame, column: str, labels: tuple[Any, ...]) -> Array:
    """Each row's place among `labels`, matched as text: -1 if it has none, 0 without the column."""
    if column not in frame:
        return np.zeros(len(frame), dtype=np.int64)
    index = pd.Index([str(label) for label in labels])
    return index.get_indexer(frame[column].astype(str)).astype(np.int64)


def _labels(frame: pd.DataFrame, column: str) -> tuple[str, ...]:
    if column not in frame:
        return ("all",)
    return tuple(frame[column].drop_duplicates().sort_values().astype(str))


def _check_columns(table: Table, options: Any, names: list[str], chosen: list[str]) -> None:
    optional = ["group", *["middle_gpa"] * bool(chosen)]
    grouped = ["group"] * (len(options.groups or ()) > 1)
    table.expect(["student", "attempt", *names, *chosen, *grouped], optional)
    for column in ["student", *(name for name in optional if name in table)]:
        table.labels(column)
        if column != "student" and (count := table.frame[column].nunique()) > _MOST_GROUPS:
            table.complain(
                f"Column {column!r} has {count:,} values; the limit is {_MOST_GROUPS}. Bin it."
            )
    table.numbers("attempt", 1, whole=True)
    for column in names:
        table.numbers(column)
    for column in chosen:
        table.flags(column)
    table.raise_problems("student")
    table.sort("student")
    if chosen and options.schools:
        twice = (table.frame[list(options.schools)] == 1).sum(axis=1) > 1
        table.refuse(twice, options.schools[-1], "the student is in two kinds of school")
    table.raise_problems("group", "attempt", *names)


def _check_groups(table: Table, groups: tuple[Any, ...], group: Array, names: list[str]) -> None:
    listed = ", ".join(map(str, groups))
    table.refuse(group < 0, "group", lambda row: f"{row['group']!r} is not one of {listed}")
    first = table.frame["attempt"].to_numpy() == 1
    for g, label in enumerate(groups):
        members = group == g
        if not members.any():
            table.complain(f"Group {label!r} has no students.")
        elif not first[members].any():
            cause = f"group {label!r} has no first-time takers, who show what its entrants are like"
            table.refuse(members & (members.cumsum() == 1), "attempt", cause)
    for name in names:
        if table.frame[name].nunique() == 1:
            table.complain(f"Column {name!r} is constant: it is {table.frame[name].iloc[0]:g}.")


def _check_scores(table: Table, names: list[str], score: Array) -> None:
    low, middle, high = np.quantile(score, [0.16, 0.5, 0.84])
    wild = (np.abs(score - middle) > _WILDEST_SCORE * (high - low) / 2) & (high > low)
    values = table.frame[names]
    culprit = ((values - values.median()) / values.std()).abs().fillna(0).to_numpy().argmax(axis=1)
    cause = f"the value puts the placement score over {_WILDEST_SCORE} sds from the median"
    for j, name in enumerate(names):
        table.refuse(wild & (culprit == j), name, cause)


def _check_knots(table: Table, options: Any, score: Array) -> None:
    """Where utility is flat, the sign of a cost alone decides who retakes: a cliff for NUTS."""
    low, high = options.knots[0] - 2 * options.bandwidth, options.knots[-1] + 2 * options.bandwidth
    if (share := np.mean((score < low) | (score > high))) > _MOST_BEYOND_KNOTS:
        table.warn(
            f"With these 'knots', all scores below {low:.4g} buy much the same seat, as do all "
            f"above {high:.4g}, and {share:.0%} of the placement scores lie there. The fit may "
            "not converge. Widen the knots, or leave them to be set from the data."
        )


def _covariates(
    table: Table, text: str | None, names: list[str], chosen: list[str], flags: Array, choice: Array
) -> tuple[Design, Array]:
    """The design, and the (students, choices, covariates) values that each choice would give."""
    formula = Formula(text, list(table.frame.columns))
    for name in formula.columns:
        if name in ("attempt", *names):
            table.complain(f"{name!r} cannot be a covariate: the model explains it.")
        if name == "group":
            table.complain("'group' cannot be a covariate: every parameter already differs by it.")
    for name in chosen:
        if name not in formula.columns:
            table.complain(f"With schooling, `covariates` must include {name!r}.")
    table.raise_problems()
    design = table.design(text)
    if not chosen:
        return design, design.matrix[:, None, :]
    n = len(choice)
    stacked = table.frame[formula.columns].iloc[np.repeat(np.arange(n), len(flags))]
    stacked = stacked.assign(**dict(zip(chosen, np.tile(flags, (n, 1)).T, strict=True)))
    alternatives = formula.evaluate(stacked)[1].reshape(n, len(flags), -1)
    if not np.isfinite(alternatives).all():
        table.complain("A covariate is not finite under a schooling choice that was not made.")
    table.raise_problems()
    return Design.checked(design.names, alternatives[np.arange(n), choice]), alternatives


def _complete(options: Any, groups: tuple[Any, ...], score: Array) -> Any:
    """Record what the data decided, so that the options mean the same for any other table."""
    low, high = np.quantile(score, [0.005, 0.995])
    knots = options.knots or np.linspace(low, high, _KNOTS).tolist()
    bandwidth = options.bandwidth or (knots[-1] - knots[0]) / (len(knots) - 1)
    return replace(options, groups=groups, knots=knots, bandwidth=bandwidth)
