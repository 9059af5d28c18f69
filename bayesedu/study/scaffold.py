"""Writes a first study file for a user's own data."""

import json
import os
import re
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

from bayesedu import catalog
from bayesedu.custom import DiscreteChoice, needs
from bayesedu.data.names import find_column, name_key
from bayesedu.data.table import Table
from bayesedu.definition.policy import Policy
from bayesedu.errors import DataError
from bayesedu.persistence.records.discovery import discover
from bayesedu.persistence.records.sources import REQUIRED
from bayesedu.study.spec import FORMAT_VERSION, other_tables

_MOST_OPTIONAL_SHOWN = 10
_SHARED = ("weights", "missing_covariates")
# Words that, in a header, suggest one of our columns.
_HINTS = {
    "student": ("student", "pupil", "applicant", "candidate", "person", "id"),
    "semester": ("semester", "term", "period"),
    "period": ("period", "semester", "term", "year", "month", "wave", "age"),
    "choice": ("choice", "action", "decision"),
    "enrolled": ("enrolled", "registered", "attending", "active"),
    "gpa": ("gpa", "grade", "mark", "average"),
    "attempt": ("attempt", "sitting", "try"),
    "grade": ("grade", "class", "level"),
    "retained": ("retained", "repeats", "failed"),
    "program": ("program", "programme", "track"),
    "major": ("major", "course", "field"),
}


class _Draft(NamedTuple):
    """The parts of a study file that depend on the data. `columns` are its lines."""

    paths: dict[str, Path]
    columns: list[str]
    others: list[str]
    options: dict[str, Any]
    remarks: list[str]
    evidence: str = ""


class _Expected(Exception):
    """Carries the columns that a model asks for out of its checks."""


class _Questionnaire(Table):
    def expect(self, required: Sequence[str], optional: Sequence[str] = ()) -> None:
        raise _Expected(required, optional)


def study_text(model: str, data: Sequence[Path], study: Path | None) -> tuple[Path, str, list[str]]:
    """Return where to save a study file, its commented text, and what its user should check.

    `model` is a name, or "FILE.py:Class". By default the study is named after the main table, in
    the current folder.
    """
    cls = catalog.named_on_command_line(model)
    own = issubclass(cls, DiscreteChoice) or catalog.names_a_file(model)
    if other_tables(cls):
        draft = _from_records(data)
    elif len(data) == 1:
        draft = _from_table(cls, data[0])
    else:
        raise DataError(f"The model {model!r} takes one table, not {len(data)}.")
    study = study or Path(f"{draft.paths['path'].stem}.toml")
    paths = {
        key: Path(os.path.relpath(path.resolve(), study.resolve().parent)).as_posix()
        for key, path in draft.paths.items()
    }
    defaults = _blank(cls).options
    values = defaults.to_dict() | {name: getattr(defaults, name) for name in _SHARED}
    options = [f"{name} = {_toml(value)}" for name, value in draft.options.items()]
    options += [
        f"# {name} = {'...' if value is None or len(_toml(value)) > 80 else _toml(value)}"
        for name, value in values.items()
        if name not in draft.options
    ]
    text = _TEMPLATE.format(
        format=FORMAT_VERSION,
        model=cls.__name__ if own else catalog.folder_name(model),
        own=_OWN_CLASS * catalog.names_a_file(model),
        paths="\n".join(f"{key} = {_toml(path)}" for key, path in paths.items()),
        columns="\n".join(draft.columns),
        others=", ".join(map(_toml, draft.others)) or "none",
        options="\n".join(options),
        kinds=", ".join(kind.__name__ for kind in cls._policy_kinds if kind is not Policy)
        or "none",
    )
    return study, text + draft.evidence, draft.remarks


def _from_records(data: Sequence[Path]) -> _Draft:
    found = discover(data)
    paths = {"path" if role == "terms" else role: path for role, path in found.paths.items()}
    columns = [
        f"{name} = {_toml(header)}" if header else _placeholder(name, name in REQUIRED)
        for name, header in found.columns.items()
    ]
    evidence = _GRANT_EVIDENCE.format(dollars=round(1000 / found.terms_in_year))
    remark = "The study assumes that grants work here as in published trials: review [[evidence]]."
    return _Draft(paths, columns, found.others, found.options, [*found.remarks, remark], evidence)


def _blank(cls: Any) -> Any:
    """A model with its default options, and no data."""
    blank = cls.__new__(cls)
    own = blank._own_options() if isinstance(blank, DiscreteChoice) else {}
    blank.options = cls._options_class.from_dict(own)
    return blank


def _expected(blank: Any, table: _Questionnaire) -> tuple[Sequence[str], Sequence[str]]:
    """The required and the optional columns."""
    if isinstance(blank, DiscreteChoice):
        return needs.columns(blank), ()
    try:
        blank._read(table)
    except _Expected as expected:
        return expected.args
    return (), ()


def _from_table(cls: Any, data: Path) -> _Draft:
    table = _Questionnaire(data)
    headers = list(table.frame.columns)
    required, optional = _expected(_blank(cls), table)
    found = {name: find_column(name, headers) for name in (*required, *optional)}
    columns, remarks = [], []
    for name in required:
        if found[name]:
            columns.append(f"{_key(name)} = {_toml(found[name])}")
        elif guess := _guess(name, [header for header in headers if header not in found.values()]):
            found[name] = guess
            columns.append(f"{_key(name)} = {_toml(guess)}  # a guess: check it")
            remarks.append(f"Guessed that {name!r} is your column {guess!r}.")
        else:
            columns.append(_placeholder(name, True))
            remarks.append(f"Found no column for {name!r}: name it under [columns].")
    optional = [name for name in optional if name not in required]
    columns += [f"{_key(name)} = {_toml(found[name])}" for name in optional if found[name]]
    absent = [name for name in optional if not found[name]][:_MOST_OPTIONAL_SHOWN]
    columns += [_placeholder(name, False) for name in absent]
    others = [header for header in headers if header not in found.values()]
    return _Draft({"path": data}, columns, others, {}, remarks)


def _guess(name: str, headers: list[str]) -> str | None:
    words = {
        header: re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).lower())
        for header in headers
    }
    for hint in _HINTS.get(name, (name,)):
        if matches := [header for header in headers if hint in words[header]]:
            # Of "Term" and "Term GPA", the semester is the one that says nothing else.
            return min(matches, key=lambda header: len(words[header]))
    by_key = {name_key(header): header for header in headers}
    return next((by_key[key] for key in get_close_matches(name, by_key, 1, 0.8)), None)


def _placeholder(name: str, required: bool) -> str:
    return f'# {_key(name)} = "..."  # {"REQUIRED: name your column" if required else "optional"}'


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_]+", name) else _toml(name)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{_toml(k)} = {_toml(v)}" for k, v in value.items() if v is not None)
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


_TEMPLATE = """\
# A bayesedu study. Check it with `bayesedu check`, and run it with `bayesedu fit`.
{own}format = {format}
model = "{model}"

# Paths are relative to this file.
[data]
{paths}

# Our name for each column, and then yours.
[columns]
{columns}

# Defaults are shown as comments. Your other columns can serve as covariates, written as in
# "male + `entry score`": {others}
[options]
{options}

# A prior is a PreliZ distribution; a number fixes the parameter. `bayesedu check` lists them.
[priors]
# name = {{ dist = "Normal", mu = 0, sigma = 1 }}

[sampler]
seed = 1

# Without this table the model's own policies are compared.
# Kinds: {kinds}
# [policies]
# label = {{ kind = "...", setting = 1 }}

[compare]
# by = "a column that splits the students into groups"

# Other specifications are fitted too, and weighted by how well they predict.
# [alternatives.two_types]
# options = {{ n_types = 2 }}
"""
_OWN_CLASS = "# It holds no code, so give those commands your class, as --model FILE.py:Class.\n"
_GRANT_EVIDENCE = """
# AN ASSUMPTION: REVIEW IT. Your records cannot tell what money does, so this supplies it. Across 43
# causal studies, $1,000 of aid a year raised persistence and degrees by 1.5 to 2 percentage points.
# The sd is our judgement of that range, and of how far those colleges are from yours. Put a local
# trial in its place if you have one. Without it, the effects of grants are reported as unknown.
[[evidence]]
policy = {{ kind = "Grant", dollars = {dollars} }}  # a term
outcome = "graduation"
effect = 0.0175
sd = 0.005
source = "Nguyen, Kramer and Evans (2019), assumed to hold here"
"""
