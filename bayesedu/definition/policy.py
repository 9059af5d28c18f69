"""Policies, and how users and files name them."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

from bayesedu.errors import DataError, unknown
from bayesedu.report.names import shown, stored
from bayesedu.tools.settings import Settings

STATUS_QUO = "status_quo"

type Policies = str | Policy | Iterable[str | Policy] | Mapping[str, Any] | None
"""Names or policies; or a mapping from label to a name, a policy or a policy's JSON form."""


@dataclass(frozen=True)
class Policy(Settings):
    """A change to the rules or parameters that a model's solver is given."""

    @property
    def _is_thought(self) -> bool:
        """Whether it is a thought experiment, which nobody could enact."""
        return False

    def _about(self) -> str:
        """The change in words, for a report: by default, the first paragraph of the docstring."""
        text = inspect.cleandoc(type(self).__doc__ or "").partition("\n\n")[0].replace("\n", " ")
        # A dataclass without a docstring is given its signature as one.
        text = "" if text.startswith(f"{type(self).__name__}(") else text
        fields = [f"{k.replace('_', ' ').capitalize()}: {v}." for k, v in self.to_dict().items()]
        return " ".join([text, *fields]).strip()


class ThoughtExperiment:
    """Marks a kind of policy that nobody could enact. A report ranks these apart."""

    _is_thought = True


def describe(policy: Policy | None) -> dict[str, Any]:
    """A policy's JSON form, which `resolve` takes back."""
    if policy is None:
        return {}
    fields = {stored(name, ["kind"]): value for name, value in policy.to_dict().items()}
    return {"kind": type(policy).__name__, **fields}


def resolve(
    given: object, named: Mapping[str, Policy], kinds: Sequence[type[Policy]]
) -> Policy | None:
    """Return the policy that `given` stands for, or None for the status quo."""
    if given is None or isinstance(given, tuple(kinds)):
        return cast("Policy | None", given)
    if isinstance(given, str):
        if given == STATUS_QUO:
            return None
        if given not in named:
            raise unknown("policy", given, named)
        return named[given]
    by_name = {kind.__name__: kind for kind in kinds}
    if not isinstance(given, Mapping):
        raise DataError(f"{given!r} is not a policy of this model: {', '.join(by_name)}.")
    fields = dict(given)
    kind = fields.pop("kind", None)
    if not isinstance(kind, str) or kind not in by_name:
        raise unknown("kind of policy (the key 'kind')", kind, by_name)
    return by_name[kind].from_dict({shown(k): v for k, v in fields.items()}, f"setting of {kind}")


def resolve_all(
    given: Policies, named: Mapping[str, Policy], kinds: Sequence[type[Policy]]
) -> dict[str, Policy | None]:
    """Return the policies to compare, by label."""
    if given is None:
        given = named
    if isinstance(given, str | Policy):
        given = [given]
    if not isinstance(given, Iterable):
        raise DataError(
            f"'policies' cannot be {given!r}: give names, policies, or a mapping from labels."
        )
    if not isinstance(given, Mapping):
        given = {item if isinstance(item, str) else repr(item): item for item in given}
    if not given:
        raise DataError(f"There is no policy to compare. Named ones: {', '.join(named) or 'none'}.")
    if STATUS_QUO in given:
        raise DataError(f"Every comparison includes {STATUS_QUO!r}; leave it out of the policies.")
    labels = [str(label) for label in given]
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise DataError(f"Two policies have the label {twice[0]!r}.")
    return {str(label): resolve(item, named, kinds) for label, item in given.items()}
