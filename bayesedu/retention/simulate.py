"""Simulated school careers: under a policy, or as a new table."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesedu._types import Array, Params
from bayesedu.definition import mixtures
from bayesedu.retention.economy import Coefficients, Equations
from bayesedu.retention.lives import Cohort, Lives, Luck, Rules, live
from bayesedu.retention.options import Options
from bayesedu.retention.policies import SchoolPolicy
from bayesedu.retention.records import DROPPED_OUT, ENROLLED, Records
from bayesedu.retention.roster import Roster


class World(NamedTuple):
    """What policies share in one draw. `offset` and `jump` are as `live` takes them."""

    table: Coefficients
    shares: Array
    offset: Array
    jump: Array
    luck: Luck


class Solution(NamedTuple):
    """The lives under one policy."""

    world: World
    lives: Lives


class Simulator:
    """The students of a table, ready to live again.

    Attributes
    ----------
    horizon
        The number of years for which outcomes follow a student.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        records: Records,
        weights: Array,
        equations: Equations,
        options: Options,
    ) -> None:
        self.options, self.equations = options, equations
        self._frame, self._records, self._weights = frame, records, weights
        self.horizon = len(options.grades) + options.extra_years

        first, grade = frame.iloc[records.row[:, 0]], records.grade[:, 0]
        age = first["entry_age"].to_numpy() if "entry_age" in first else None
        # A simulated student falls below a cut-off by the simulated score.
        covariates = equations.covariates.copy()
        covariates[:, covariates.shape[1] - len(options.cutoffs) :] = 0
        steps = np.diff(np.column_stack([covariates, equations.school]), axis=0)
        changes, bits = np.r_[True, (steps != 0).any(axis=1)], 1 << np.arange(len(options.subjects))
        beyond = max(self.horizon - records.row.shape[1], 1)
        self.cohort = Cohort(
            np.array(grade),
            np.array(options.usual_entry_age + grade if age is None else age),
            np.ascontiguousarray(records.entry),
            records.takes @ bits,
            records.entry_known @ bits,
            records.takes.all(axis=1) | (options.exempt_dropout == "any_year"),
            (np.cumsum(changes) - 1)[np.pad(records.row, ((0, 0), (0, beyond)), "edge")],
            np.ascontiguousarray(covariates[changes]),
            equations.school[changes],
            records.has_entry_scores,
        )

    @cached_property
    def roster(self) -> Roster:
        """The lives on which outcomes are measured."""
        return Roster.of(self.cohort, self._weights, self.horizon, self.options.lives_per_student)

    def world(self, params: Params, seed: int) -> World:
        """The world in which outcomes are measured: lives in pairs, with opposite shocks."""
        rng, lives = np.random.default_rng(seed), len(self.roster.student)
        mirrored = (
            np.stack([shock, -shock], axis=1).reshape(2 * len(shock), *shock.shape[1:])[:lives]
            for shock in self._shocks(rng, (lives + 1) // 2, self.horizon)
        )
        return self._deal(params, rng, self.roster.student, list(mirrored))

    def _shocks(self, rng: np.random.Generator, lives: int, years: int) -> list[Array]:
        """Shocks belong to years, not grades, and so pair one life across policies."""
        subjects, rows = len(self.options.subjects), self.equations.numbering
        at_entry = subjects * (rows.entry.max() >= 0 or rows.shock >= 0)
        shapes = [(years, 2, subjects), (years, subjects), (years,)]
        shapes += [(2, at_entry), (years, subjects * (rows.score.max() >= 0))]
        return [rng.standard_normal((lives, *shape), dtype=np.float32) for shape in shapes]

    def _deal(
        self, params: Params, rng: np.random.Generator, student: Array, shocks: list[Array]
    ) -> World:
        table, shares = self.equations.at(params), mixtures.share_values(params)
        luck = Luck(
            student, rng.choice(len(shares), len(student), p=shares / shares.sum()), *shocks
        )
        offset = self.cohort.covariates @ table.coef.T
        if self.options.school_effects:
            offset += table.school.T[self.cohort.school]
        jump = self._by_grade_and_subject(params.get("cutoff_effect", ()))
        return World(table, shares, offset, jump, luck)

    def _by_grade_and_subject(self, of_cutoffs: Iterable[float]) -> Array:
        values = np.zeros((len(self.options.grades), len(self.options.subjects)))
        for (grade, s, _), value in zip(self.options.placed_cutoffs, of_cutoffs, strict=True):
            values[grade, s] = value
        return values

    def rules(self, world: World, policy: SchoolPolicy) -> Rules:
        """Who is held back under a policy, and who may leave."""
        cutoff = self._by_grade_and_subject(policy._cutoffs(self.options))
        return Rules(policy._shifts(self.options), cutoff, world.jump, policy.leaving_age)

    def solve(self, world: World, policy: SchoolPolicy | None) -> Solution:
        """Live out `world` under a policy."""
        rules = self.rules(world, policy or SchoolPolicy())
        numbering = self.equations.numbering
        return Solution(
            world, live(world.table, numbering, world.offset, self.cohort, world.luck, rules)
        )

    def table(self, params: Params, rng: np.random.Generator, tested: Array) -> pd.DataFrame:
        """One life for each student, seen for as long as the panel followed that student."""
        options, records = self.options, self._records
        count, width = records.row.shape
        world = self._deal(params, rng, np.arange(count), self._shocks(rng, count, width + 1))
        lives = self.solve(world, None).lives
        window, sees_retention, sees_dropout = self._windows()
        student, year = np.nonzero(np.arange(width) < np.minimum(window, lives.years)[:, None])
        at_edge = year + 1 == window[student]
        grade, sat, failed = (x[student, year] for x in (lives.grade, lives.sat, lives.failed))
        hidden = at_edge & ~sees_retention[student]

        table = self._frame.iloc[records.row[student, year]].reset_index(drop=True)
        table["year"] = self._frame["year"].to_numpy()[records.row[student, 0]] + year
        table["grade"] = np.array(options.grades)[grade]
        table["retained"] = np.where(hidden, np.nan, failed > 0)
        if options.dropout:
            leaves = (lives.ending[student] == DROPPED_OUT) & (year + 1 == lives.years[student])
            table["dropped_out"] = np.where(at_edge & ~sees_dropout[student], np.nan, leaves)
        given = (year == 0) & (not records.has_entry_scores)
        final = grade == len(options.grades) - 1
        for s, subject in enumerate(options.subjects):
            sits = (sat >> s & 1) == 1
            scored = np.where(given, records.entry_known[student, s], tested[grade] >= 0)
            table[subject] = np.where(sits & scored, lives.score[student, year, s], np.nan)
            if options.by_subject:
                result = np.where(sits & final & ~hidden, failed >> s & 1, np.nan)
                table[f"retained_{subject}"] = result
        return table

    def _windows(self) -> tuple[Array, Array, Array]:
        """The years each student is followed, and whether the last one's decisions are seen.

        A record that ends in school shows its own window. One that ends in completion or dropout
        would have run to the panel's last year, and been seen as the others then were.
        """
        records, years = self._records, self._frame["year"].to_numpy()
        cut_short = records.ending(self.options) == ENROLLED
        to_end = np.minimum(years.max() + 1 - years[records.row[:, 0]], records.row.shape[1])
        at_end = cut_short & (records.years == to_end)
        retention, dropout = (
            np.where(cut_short, seen, seen[at_end].any() or not at_end.any())
            for seen in ~np.isnan(
                [records.last(records.retained), records.last(records.dropped_out)]
            )
        )
        # An exempt student's record may end in a grade in which there is no dropout to be seen.
        dropout |= ~self.cohort.leaves_early & retention & dropout[at_end].any()
        return np.where(cut_short, records.years, to_end), retention, dropout
