"""Says in words which students the results rest on, and how much each counts."""

from collections.abc import Mapping
from typing import Any


def weighting(description: Mapping[str, Any]) -> str:
    """What a reader must know of the sampling weights, if the fit has any."""
    column = description["options"].get("weights")
    if not isinstance(column, str):  # In retaking the option may hold the weights of subjects.
        return ""
    return (
        f"Students count by their sampling weight, \u201c{column}\u201d, in the estimates and the "
        "checks, and so in the effects. The intervals do not allow for the sampling design and may "
        "be too narrow: with these weights the data are as precise as about "
        f"{description['effective_students']:,.0f} equally weighted students."
    )


def left_out(description: Mapping[str, Any]) -> str:
    """How many students were left out, and why, if any were."""
    counts = description.get("left_out", {})
    if not (total := sum(counts.values())):
        return ""
    given, verb = total + description["students"], "was" if total == 1 else "were"
    causes = "; ".join(f"{cause} ({count:,})" for cause, count in counts.items())
    return f"Of the {given:,} students in the data, {total:,} {verb} left out: {causes}."


def of_comparison(attrs: Mapping[Any, Any], description: Mapping[str, Any]) -> list[str]:
    """Cautions about a comparison that was made for other students than those of the fit."""
    if "other_students" not in attrs:
        return []
    note = "" if attrs["note"] == description["note"] else attrs["note"]
    text = (
        f"These effects are for another table of {attrs['other_students']:,} students, not for "
        f"the one that the model was estimated on. {note}"
    )
    return [text.strip()]
