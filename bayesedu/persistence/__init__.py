"""Persistence in college, with learning about ability, for a registrar's own tables."""

from bayesedu.persistence.model import Persistence
from bayesedu.persistence.policies import (
    CreditLoad,
    Dismissal,
    Grant,
    KnownAbility,
    NoLearning,
    Tutoring,
)

__all__ = [
    "CreditLoad",
    "Dismissal",
    "Grant",
    "KnownAbility",
    "NoLearning",
    "Persistence",
    "Tutoring",
]
