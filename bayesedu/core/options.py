"""The options that every model takes."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from bayesedu.settings import Settings


@dataclass(frozen=True, kw_only=True)
class SharedOptions(Settings):
    """The base of every model's options.

    Attributes
    ----------
    weights
        The column of sampling weights, with one value for each student.
    missing_covariates
        What to do with a student who lacks a covariate: "refuse" the table, "drop" the student, or
        fill the gap and add an "indicator" of it.
    """

    # Options that a release did not have. Like the shared ones, they are saved only where in use.
    _added: ClassVar[tuple[str, ...]] = ()

    weights: str | None = None
    missing_covariates: Literal["refuse", "drop", "indicator"] = "refuse"

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as JSON values, the shared ones only where they are in use.

        A checkpoint or a saved fit from before they existed then describes the same model.
        """
        fields, optional = (
            self.__dataclass_fields__,
            ("weights", "missing_covariates", *self._added),
        )
        return {
            name: value
            for name, value in super().to_dict().items()
            if name not in optional or getattr(self, name) != fields[name].default
        }
