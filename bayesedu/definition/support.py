"""How a model says what an effect rests on, where that is more than the data."""

from typing import NamedTuple

MONEY = "the value of money"


class Mark(NamedTuple):
    """What one policy's effect on one outcome rests on.

    Attributes
    ----------
    known
        False if the data cannot inform it, and nobody has said what to assume.
    lacks
        What the data do not measure, and evidence on any policy that lacks the same could.
    """

    support: str = "data"
    rests_on: str = ""
    known: bool = True
    lacks: str = ""


DATA = Mark()


def assumed(what: str, lacks: str = "") -> Mark:
    """The effect follows from something that the user gave, or that the model takes as given."""
    return Mark("assumption", what, True, lacks)


def unknown(why: str, lacks: str = "") -> Mark:
    """The effect's number comes from a default prior, or from values borrowed from elsewhere."""
    return Mark("assumption", f"Unknown: {why}", False, lacks)


def never_seen(event: str) -> Mark:
    """The policy is a rule about something that these data do not hold."""
    return unknown(f"in these data {event}.", event)
