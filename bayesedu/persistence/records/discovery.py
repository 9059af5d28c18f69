"""Finds which of a registrar's files is which, their columns, and covariates to start with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from bayesedu.data.columns import as_numbers
from bayesedu.data.readers import read_for_model
from bayesedu.errors import DataError
from bayesedu.persistence.records import headers
from bayesedu.persistence.records.codes import UNKNOWN, distinct, recognise
from bayesedu.persistence.records.grades import OFF_SCALE
from bayesedu.persistence.records.options import ReadingOptions
from bayesedu.persistence.records.read import read_records
from bayesedu.persistence.records.sources import OPTIONAL, REQUIRED, identifier_in, matching

_MOST_TERMS = 1000
# A covariate that lacks more than this is not chosen.
_GAPS = 0.05


@dataclass
class Discovery:
    """What a study of some files should say.

    Attributes
    ----------
    paths
        The files, as "terms", "degrees" and "students".
    columns
        Their header for each of our names; None if there is none.
    others
        The remaining headers of the term and student tables.
    remarks
        What the user should know or check.
    """

    paths: dict[str, Path]
    columns: dict[str, str | None]
    others: list[str]
    options: dict[str, Any] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    terms_in_year: int = 2


def discover(paths: Sequence[Path]) -> Discovery:
    """Look at up to three files, given in any order."""
    if len({path.resolve() for path in paths}) < len(paths) or len(paths) > 3:
        raise DataError("Give each table once: the terms, and perhaps the degrees and students.")
    frames = {path: read_for_model(path) for path in sorted(paths)}
    found = {path: _term_columns(frame) for path, frame in frames.items()}
    terms = max(frames, key=lambda path: (all(found[path].values()), len(frames[path])))
    roles = {"terms": terms} | _other_roles(frames, terms, found[terms]["student"])
    tables = {role: frames[path] for role, path in roles.items()}
    columns = found[terms] | _optional_columns(tables, found[terms])
    mapped = {ours: theirs for ours, theirs in columns.items() if theirs}
    others = [c for role in ("terms", "students") for c in tables.get(role, ())]
    others = [column for column in dict.fromkeys(others) if column not in mapped.values()]
    result = Discovery(roles, columns, others)
    result.remarks += [f"The table of {role} is {path}." for role, path in roles.items()]
    result.remarks.append("Columns: " + ", ".join(f"{k} = {v!r}" for k, v in mapped.items()) + ".")
    if absent := [name for name in REQUIRED if name not in mapped]:
        result.remarks += [f"Found no column for {n!r}: name it under [columns]." for n in absent]
    else:
        _try_reading(result, mapped)
    return result


def _term_columns(frame: pd.DataFrame) -> dict[str, str | None]:
    """The student, term and GPA by their headers, or else by what they hold."""
    sizes = frame.nunique()
    fractional = [
        name for name, column in frame.items() if column.dtype.kind == "f" and (column % 1).any()
    ]
    student = headers.guess("student", frame.columns)
    if student is None:
        repeating = sizes.drop(fractional)[lambda size: size < len(frame)]
        student = str(repeating.idxmax()) if len(repeating) else None
    free = [name for name in frame if name != student]
    named = headers.candidates("term", free)
    term = next((name for name in named if _holds_terms(frame[name])), None)
    # Terms without their year, such as "Fall", are completed when the tables are read.
    term = term or next(iter(named), None)
    if term is None and student:
        possible = [name for name in free if _holds_terms(frame[name])]
        term = min(possible, key=lambda name: frame.duplicated([student, name]).sum(), default=None)
    free = [name for name in free if name != term]
    gpa = next((n for n in headers.candidates("gpa", free) if _holds_numbers(frame[n])), None)
    if gpa is None and len(unnamed := [name for name in fractional if name in free]) == 1:
        gpa = str(unnamed[0])
    return {"student": student, "term": term, "gpa": gpa}


def _other_roles(
    frames: Mapping[Path, pd.DataFrame], terms: Path, student: str | None
) -> dict[str, Path]:
    """A degree table is named as one, dates every row, and has fewer students than the terms."""
    known = frames[terms][student].dropna().drop_duplicates() if student else pd.Series([])

    def like_degrees(path: Path) -> int:
        frame = frames[path]
        date = headers.guess("degree_term", frame.columns)
        column = identifier_in(frame, known)
        present = len(set(matching(frame[column].dropna(), known)) - {-1}) if column else 0
        flag = headers.guess("graduated", frame.columns)
        return (
            bool(headers.guess("award", [path.stem]))
            + bool(headers.guess("award", frame.columns))
            + (0 if date is None else 2 if frame[date].notna().mean() > 0.95 else -2)
            + (-3 if present > 0.97 * len(known) else 1)
            - 2 * bool(flag and frame[flag].nunique() > 1)
            - sum(bool(headers.guess(name, frame.columns)) for name in ("sex", "score"))
        )

    scores = {path: like_degrees(path) for path in frames if path != terms}
    ranked = sorted(scores, key=scores.__getitem__, reverse=True)
    roles = ["degrees", "students"][len(ranked) == 1 and scores[ranked[0]] <= 0 :]
    return dict(zip(roles, ranked, strict=False))


def _optional_columns(
    tables: Mapping[str, pd.DataFrame], taken: Mapping[str, str | None]
) -> dict[str, str | None]:
    outcome = ["degrees"] if "degrees" in tables else ["students", "terms"]
    homes = {"entry_credits": ["students", "terms"], "graduated": outcome, "degree_term": outcome}
    checks = {
        "coop": lambda column: column.nunique() <= 2,
        "graduated": lambda column: column.nunique() <= 2,
        "degree_term": _holds_terms,
    }
    found: dict[str, str | None] = {}
    for name in OPTIONAL:
        used = {*taken.values(), *found.values()}
        possible = (
            header
            for role in homes.get(name, ["terms"])
            if role in tables
            for header in headers.candidates(name, tables[role].columns)
            if header not in used and checks.get(name, _holds_numbers)(tables[role][header])
        )
        found[name] = next(possible, None)
    return found


def _try_reading(found: Discovery, columns: Mapping[str, str]) -> None:
    """Read the records as the study will, and choose the options that it needs."""
    terms, degrees, students = (found.paths.get(name) for name in ("terms", "degrees", "students"))
    assert terms is not None
    try:
        options = ReadingOptions(off_scale="missing")
        records = read_records(terms, degrees, students, columns, options)
    except DataError as error:
        found.remarks.append(f"The study will not run until this is mended: {error}")
        return
    found.remarks += records.readings
    found.terms_in_year = records.calendar.per_year
    if (records.left_out["cause"] == OFF_SCALE).any():
        found.options["off_scale"] = "missing"
    by_student = records.frame.groupby("student")
    chosen = []
    for kind in ("sex", "score", "background"):
        for name in headers.candidates(kind, [c for c in found.others if c in records.frame]):
            values = by_student[name].first()
            suits = values.dtype.kind in "iuf" if kind == "score" else values.nunique() <= 4
            steady = by_student[name].nunique().max() == 1
            if suits and steady and values.nunique() > 1 and values.isna().mean() <= _GAPS:
                chosen.append(name if name.isidentifier() else f"`{name}`")
                if values.isna().any():
                    found.options["missing_covariates"] = "indicator"
                break
    if chosen:
        found.options["covariates"] = " + ".join(chosen)
    found.remarks.append(f"Covariates: {' + '.join(chosen) or 'none'}. Add others under [options].")


def _holds_terms(column: pd.Series) -> bool:
    _, texts = distinct(column.drop_duplicates().head(_MOST_TERMS))
    try:
        return bool(texts) and (recognise(texts).times(texts) != UNKNOWN).mean() > 0.5
    except DataError:
        # Dates that are ambiguous are dates all the same.
        return True


def _holds_numbers(column: pd.Series) -> bool:
    return bool(as_numbers(column.dropna()).notna().mean() > 0.5)
