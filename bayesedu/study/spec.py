"""Study files: a model's data, options, priors, sampler and policies, as TOML."""

import inspect
import tomllib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from bayesedu import catalog, datasets
from bayesedu.analysis.evidence import Evidence, Trial
from bayesedu.analysis.fitting import StructuralModel
from bayesedu.analysis.stacking import STACKED
from bayesedu.data.readers import ReadOptions, read_for_model
from bayesedu.definition.policy import resolve_all
from bayesedu.errors import DataError, unknown
from bayesedu.inference.posterior import Sampler
from bayesedu.tools.files import PathLike
from bayesedu.tools.settings import Count, Settings

FORMAT_VERSION = 1
MAIN = "main"

_SOURCES = ("path", "dataset", "example")
_OTHER_TABLES = ("degrees", "students")


@dataclass(frozen=True)
class Compare(Settings):
    """The [compare] table: arguments of `Fit.compare`."""

    by: str | None = None
    draws: Count | None = None


@dataclass(frozen=True)
class Alternative(Settings):
    """Another specification: what it changes of the study's options and priors."""

    options: dict[str, Any] = field(default_factory=dict)
    priors: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Study(Settings):
    """The contents of a study file.

    Attributes
    ----------
    data
        The source of the table. Beside a `path`, the keys `degrees` and `students` give a model's
        other tables, each as a path or as a table with a `path` and how to read it.
    policies
        Names of the model's policies, or a table from label to a name or to a policy's fields.
    evidence
        The fields of each `Evidence`. Its policy may be a label in `policies`.
    alternatives
        By name, other specifications to fit and stack with the study's own, which is "main".
    """

    model: str
    data: dict[str, Any]
    format: Count = FORMAT_VERSION
    columns: dict[str, str] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    priors: dict[str, Any] = field(default_factory=dict)
    sampler: dict[str, Any] = field(default_factory=dict)
    policies: list[str] | dict[str, Any] | None = None
    compare: dict[str, Any] = field(default_factory=dict)
    evidence: list[dict[str, Any]] = field(default_factory=list)
    alternatives: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, path: PathLike) -> Self:
        """Read a study file, making its data's paths relative to the file."""
        contents = _parse(Path(path))
        version = contents.get("format")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise DataError(
                f"{path} has format {version}, and this bayesedu reads up to {FORMAT_VERSION}. "
                "Upgrade bayesedu."
            )
        study = cls.from_dict(contents, "study key")
        Sampler.from_dict(study.sampler, "key in [sampler]")
        Compare.from_dict(study.compare, "key in [compare]")
        if sum(source in study.data for source in _SOURCES) != 1:
            raise DataError(f"[data] needs exactly one of the keys {', '.join(_SOURCES)}.")
        if "path" in study.data:
            tables = [name for name in _OTHER_TABLES if name in study.data]
            for name in tables:
                given = study.data[name]
                study.data[name] = given if isinstance(given, dict) else {"path": given}
            for keys in study.data, *(study.data[name] for name in tables):
                if not isinstance(keys.get("path"), str):
                    raise DataError('In [data], every table needs a path, such as "terms.csv".')
                keys["path"] = Path(path).parent / keys["path"]
        return study

    def build(self, own: type | None = None) -> StructuralModel:
        """Check the data, options, priors and policies, and return the model. Nothing compiles.

        `own` is the class of a user's model, which the file only names.
        """
        cls = catalog.class_called(self.model, own, "This is a study")
        cls._options_class._check_keys(self.options)
        table, preset = self._table(cls)
        model = cls(table, columns=self.columns, priors=self.priors, **(preset | self.options))
        resolve_all(self.policies, model.policies, model._policy_kinds)
        model._groups(self.compare.get("by"))
        for evidence in self._trials():
            Trial.of(model, evidence)
        return model

    def _trials(self) -> list[Evidence]:
        labelled = self.policies if isinstance(self.policies, dict) else {}
        given = [Evidence.from_dict(keys, "key in [[evidence]]") for keys in self.evidence]
        return [
            replace(one, policy=labelled.get(one.policy, one.policy))
            if isinstance(one.policy, str)
            else one
            for one in given
        ]

    def _specifications(self) -> dict[str, Self]:
        """The study itself, and each alternative as a study."""
        studies = {MAIN: self}
        for name, keys in self.alternatives.items():
            if name in (MAIN, STACKED) or not isinstance(keys, dict):
                raise DataError(
                    f"[alternatives] cannot hold {name!r}: give a table such as "
                    f"[alternatives.two_types], with a name other than {MAIN!r} or {STACKED!r}."
                )
            other = Alternative.from_dict(keys, f"key in [alternatives.{name}]")
            studies[name] = replace(
                self, options=self.options | other.options, priors=self.priors | other.priors
            )
        return studies

    def _table(self, cls: Any) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The data, and the other tables or the options that come with them."""
        keys = dict(self.data)
        if "path" in keys:
            others = {name: keys.pop(name) for name in other_tables(cls) if name in keys}
            tables = {name: self._file(given, cls) for name, given in others.items()}
            return self._file(keys, cls), tables
        if "dataset" in keys:
            name = keys.pop("dataset")
            if name not in datasets.__all__:
                raise unknown("data set", name, datasets.__all__)
            loaded = _call(getattr(datasets, name), keys)
            if not isinstance(loaded, tuple):
                return loaded, {}
            if not other_tables(cls):
                raise DataError(f"{name!r} is several tables, and {cls.__name__} takes one.")
            return loaded[0], dict(zip(_OTHER_TABLES, loaded[1:], strict=True))
        size = keys.pop("example")
        if not hasattr(cls, "example"):
            raise DataError(f"{cls.__name__} has no example. In [data], give a path.")
        example = _call(cls.example, keys | {"n": None if size is True else size})
        return example.data, example.options.to_dict()

    def _file(self, keys: dict[str, Any], cls: Any) -> pd.DataFrame:
        given = {key: value for key, value in keys.items() if key != "path"}
        reading = ReadOptions.from_dict(given, "key in [data]")
        codes = [self.columns.get(name, name) for name in ("student", "term", "degree_term")]
        # To the models of one table, a column called "term" is just another covariate.
        as_typed = codes if other_tables(cls) else codes[:1]
        options = reading.to_dict() | {"identifiers": [*reading.identifiers, *as_typed]}
        return read_for_model(keys["path"], **options)


def other_tables(cls: Any) -> list[str]:
    """The tables that a model takes besides its data."""
    return [name for name in _OTHER_TABLES if name in inspect.signature(cls).parameters]


def _call(function: Any, keys: dict[str, Any]) -> Any:
    valid = inspect.signature(function).parameters
    for key in keys:
        if key not in valid:
            raise unknown("key in [data]", key, valid)
    return function(**keys)


def _parse(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        utf16 = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
        return tomllib.loads(raw.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise DataError(f"Cannot read {path}: save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise DataError(f"{path} is not valid TOML: {error}.") from None
