"""Checks a table of exam takers, and arranges it for the likelihood."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.data.formulas import Design, Formula
from bayesedu.data.table import Table
from bayesedu.definition.regression import LinearIndex
from bayesedu.retaking import panel
from bayesedu.retaking.schooling import Schooling, choice_flags
from bayesedu.retaking.takers import Takers
from bayesedu.tools import weighted

_KNOTS = 10
# A score this many robust sds from the median is a typing error, and would stretch the grid.
_WILDEST_SCORE = 12
_MOST_GROUPS = 50
_MOST_BEYOND_KNOTS = 0.05


def read(
    table: Table, options: Any, weigh: Callable[[Table], Array], fitted: Takers | None = None
) -> tuple[Takers, pd.DataFrame | None]:
    """Check and sort the table, which may hold other students than the `fitted` ones.

    Of a panel, it also returns the people who were left out.
    """
    has_gpa = fitted.has_gpa if fitted else options.gpa_weight > 0 or "gpa" in table
    names = [*["gpa"] * has_gpa, *options.subjects]
    chosen = [*options.schools, "tutoring"] if options.schooling else []
    _check_columns(table, options, names, chosen, fitted)
    follows = options.panel and not fitted
    left_out = panel.check(table, options, names) if follows else None
    weight, rows = weigh(table), table.frame
    is_first = ~rows["student"].duplicated().to_numpy()
    of_row = weight[np.cumsum(is_first) - 1]
    groups = options.groups or _labels(rows, "group")
    group = _codes(table, "group", groups)
    measures = np.pad(rows[names].to_numpy(dtype=np.float64), ((0, 0), (1 - has_gpa, 0)))
    score = measures @ [options.gpa_weight, *options.score_weights]
    if not fitted:
        _check_groups(table, groups, group, of_row)
        _check_scores(table, names, score)
        options = _complete(table, options, groups, score, of_row)
    table.raise_problems()
    frame, group, measures = rows[is_first], group[is_first], measures[is_first].copy("C")

    flags = choice_flags(len(options.schools)) if chosen else np.zeros((1, 0), dtype=np.int64)
    choice = choices(frame[chosen], flags)
    design, alternatives = _covariates(table, options.covariates, names, chosen, flags, choice)
    earlier = fitted.schooling if fitted else None
    grades = earlier.grades if earlier else _labels(frame, "middle_gpa")
    grade = _codes(table, "middle_gpa", grades)[is_first] if chosen else np.zeros_like(group)
    keys = np.column_stack([group, grade, alternatives.reshape(len(frame), -1)])
    _, first, background = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    covariates = alternatives[first].reshape(len(first) * len(flags), len(design.names))
    pattern_group = np.repeat(group[first], len(flags))
    counts, background_grade = np.bincount(background, weight), grade[first]
    if fitted:
        background = background + len(fitted.counts)
        covariates = np.vstack([fitted.covariates, covariates])
        pattern_group = np.concatenate([fitted.pattern_group, pattern_group])
        counts = np.concatenate([fitted.counts, np.zeros(len(first))])
    if earlier:
        _check_cells(table, earlier, is_first, group, grade)
        background_grade = np.concatenate([earlier.grade, background_grade])
    schooling = None
    if chosen:
        background_group = pattern_group[:: len(flags)].copy()
        schooling = Schooling(
            options, grades, len(groups), background_group, background_grade, counts
        )
    takers = Takers(
        options,
        LinearIndex("score", design, ("group", "measure")),
        group,
        np.minimum(frame["attempt"].fillna(1).to_numpy(dtype=np.int64), options.top_attempt),
        measures,
        background,
        choice,
        covariates,
        pattern_group,
        schooling,
        weight,
        counts,
        fitted,
        has_gpa,
        panel.Panel.of(rows, score, options.horizon) if follows else None,
    )
    return takers, left_out


def choices(columns: pd.DataFrame, flags: Array) -> Array:
    """Each student's schooling choice, as a row of `flags`."""
    return (columns.to_numpy()[:, None, :] == flags).all(axis=-1).argmax(axis=-1)


def _codes(table: Table, column: str, labels: tuple[Any, ...]) -> Array:
    """Each row's place among `labels`, matched as text or else as a number; 0 with no column."""
    if column not in table.frame:
        return np.zeros(len(table.frame), dtype=np.int64)
    texts = [str(label) for label in labels]
    of_row, values = pd.factorize(table.frame[column])
    places = np.array([_place(value, texts) for value in values.tolist()], dtype=np.int64)[of_row]
    listed = ", ".join(texts)
    table.refuse(places < 0, column, lambda row: f"{row[column]!r} is not one of {listed}")
    return places


def _place(value: Any, texts: list[str]) -> int:
    """One table may hold as 1.0 the code that another holds as 1."""
    spellings = [str(value)]
    if isinstance(value, int | float) and value % 1 == 0:
        spellings += [f"{int(value)}", f"{int(value)}.0"]
    return next((texts.index(text) for text in spellings if text in texts), -1)


def _labels(frame: pd.DataFrame, column: str) -> tuple[str, ...]:
    if column not in frame:
        return ("all",)
    return tuple(frame[column].drop_duplicates().sort_values().astype(str))


def _check_columns(
    table: Table, options: Any, names: list[str], chosen: list[str], fitted: Takers | None
) -> None:
    optional = ["group", *["middle_gpa"] * bool(chosen)]
    needed = ["group"] * (len(options.groups or ()) > 1)
    explained, timing = ["attempt", *names, *chosen], ["year"] * options.panel
    if fitted:
        # Outcomes rest on what entrants start with, so what the model explains may be absent.
        needed += ["middle_gpa"] * bool(fitted.schooling and len(fitted.schooling.grades) > 1)
        table.expect(["student", *needed], [*optional, *explained, *timing])
        for column in (name for name in explained if name not in table):
            table.frame[column] = 0 if column in chosen else np.nan
    else:
        if "gpa" in names and "gpa" not in table:
            table.complain("For an exam that takes no account of GPA, set gpa_weight=0.")
        table.expect(["student", *explained, *needed], [*optional, *timing])
    # In a panel, what belongs to the person need only be in one of their rows.
    for column in ["gpa", *optional, *chosen] * options.panel:
        if column in table:
            table.per_student(column)
    for column in ["student", *(name for name in optional if name in table)]:
        table.labels(column)
        if column != "student" and (count := table.frame[column].nunique()) > _MOST_GROUPS:
            table.complain(
                f"Column {column!r} has {count:,} values; the limit is {_MOST_GROUPS}. Bin it."
            )
    table.numbers("attempt", 1, whole=True, missing=bool(fitted))
    for column in names:
        table.numbers(column, missing=bool(fitted))
    for column in chosen:
        table.flags(column)
    table.raise_problems("student")
    if options.panel:
        table.raise_problems("attempt")
        table.sort("student", "attempt")
    else:
        table.frame = table.frame.sort_values("student", kind="stable")
        advice = "; panel=True follows people across attempts"
        repeated = table.frame["student"].duplicated()
        table.refuse(repeated, "student", lambda r: f"student {r['student']} is repeated{advice}")
    if chosen and options.schools:
        twice = (table.frame[list(options.schools)] == 1).sum(axis=1) > 1
        table.refuse(twice, options.schools[-1], "the student is in two kinds of school")
    table.raise_problems("group", "attempt", *names)


def _check_groups(table: Table, groups: tuple[Any, ...], group: Array, weight: Array) -> None:
    first = table.frame["attempt"].to_numpy() == 1
    for g, label in enumerate(groups):
        members = (group == g) & (weight > 0)
        if not members.any():
            whom = "students of any weight" if (group == g).any() else "students"
            table.complain(f"Group {label!r} has no {whom}.")
        elif not first[members].any():
            cause = f"group {label!r} has no first-time takers, who show what its entrants are like"
            table.refuse(members & (members.cumsum() == 1), "attempt", cause)


def _check_cells(table: Table, fitted: Schooling, first: Array, group: Array, grade: Array) -> None:
    table.raise_problems()
    cause = "no fitted student of this group has this value, so the costs of schooling are unknown"
    table.refuse(first & ~fitted.occupied[group, grade][np.cumsum(first) - 1], "middle_gpa", cause)


def _check_scores(table: Table, names: list[str], score: Array) -> None:
    for name in names:
        if table.frame[name].nunique() == 1:
            table.complain(f"Column {name!r} is constant: it is {table.frame[name].iloc[0]:g}.")
    low, middle, high = np.quantile(score, [0.16, 0.5, 0.84])
    wild = (np.abs(score - middle) > _WILDEST_SCORE * (high - low) / 2) & (high > low)
    values = table.frame[names]
    culprit = ((values - values.median()) / values.std()).abs().fillna(0).to_numpy().argmax(axis=1)
    cause = f"the value puts the placement score over {_WILDEST_SCORE} sds from the median"
    for j, name in enumerate(names):
        table.refuse(wild & (culprit == j), name, cause)


def _check_knots(table: Table, options: Any, score: Array, weight: Array) -> None:
    """Where utility is flat, the sign of a cost alone decides who retakes: a cliff for NUTS."""
    low, high = options.knots[0] - 2 * options.bandwidth, options.knots[-1] + 2 * options.bandwidth
    if (share := np.average((score < low) | (score > high), weights=weight)) > _MOST_BEYOND_KNOTS:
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
    first = np.flatnonzero(~table.frame["student"].duplicated())
    stacked = table.frame[formula.columns].iloc[np.repeat(first, len(flags))]
    stacked[chosen] = np.tile(flags, (n, 1))
    alternatives = table.evaluate(text, stacked)[1].reshape(n, len(flags), -1)
    if not np.isfinite(alternatives).all():
        table.complain("A covariate is not finite under a schooling choice that was not made.")
    table.raise_problems()
    return table.checked(design.names, alternatives[np.arange(n), choice]), alternatives


def _complete(
    table: Table, options: Any, groups: tuple[Any, ...], score: Array, weight: Array
) -> Any:
    """Record what the data decided, so that the options mean the same for any other table."""
    if (mark := options.pass_mark) is not None:
        if not score.min() < mark <= score.max():
            table.complain(
                f"'pass_mark' cannot be {mark:g}: the placement scores run from {score.min():g} "
                f"to {score.max():g}, and some must pass and some fail."
            )
        return replace(options, groups=groups)
    table.raise_problems()
    low, high = weighted.quantile(score, weighted.frequencies(weight), [0.005, 0.995])
    knots = options.knots or np.linspace(low, high, _KNOTS).tolist()
    bandwidth = options.bandwidth or (knots[-1] - knots[0]) / (len(knots) - 1)
    options = replace(options, groups=groups, knots=knots, bandwidth=bandwidth)
    _check_knots(table, options, score, weight)
    return options
