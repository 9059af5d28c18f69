"""A school system as data: its tracks, electives, grades, ages, moves and college options."""

from collections import Counter
from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from bayesedu.errors import DataError, unknown
from bayesedu.tools.settings import Finite, Settings

NONE = "none"
PART_TIME = "part_time"
DROPOUT = "dropout"

Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")]
Years = Annotated[int, Field(ge=0, le=100)]
AfterB = Literal["choose", "repeat", "downgrade"]

# Words that label something else in tables, outcomes or the terms of an index.
RESERVED = {NONE, PART_TIME, DROPOUT, "grade", "level", "repeat", "delay", "stem", "distance"}
RESERVED |= {"upgrade", "downgrade", "travel", "effort", "same_level", "same_major"}


@dataclass(frozen=True)
class Track(Settings):
    """One track.

    Attributes
    ----------
    upward
        Whether its pupils may move to a higher track, in the grades where anyone may.
    extra_grades
        Grades beyond the system's last that its diploma takes. Passing the system's last grade
        then gives a leaving certificate, which has a value but does not open college.
    """

    name: Name
    upward: bool = True
    extra_grades: Years = 0


@dataclass(frozen=True)
class Elective(Settings):
    """A course that must be taken from its first grade, and can be dropped but not resumed.

    Attributes
    ----------
    tracks
        The tracks that offer it.
    join_on_downgrade
        Whether a pupil may also take it up on moving down a track.
    """

    name: Name
    tracks: Annotated[tuple[Name, ...], Field(min_length=1)]
    first_grade: Years
    join_on_downgrade: bool = False


@dataclass(frozen=True)
class College(Settings):
    """One option in higher education.

    Attributes
    ----------
    level
        Its academic level, on any scale; zero for the benchmark.
    kind
        Options of one kind share an intercept. By default each has its own.
    """

    name: Name
    level: Finite = 0.0
    stem: bool = False
    kind: Name | None = None


@dataclass(frozen=True)
class SchoolSystem(Settings):
    """The rules of secondary school.

    Attributes
    ----------
    tracks
        From the least to the most academic. A track's level is its position, from zero.
    max_years
        The most years that anyone may spend at school.
    entry_ages
        The ages at which pupils start the first grade.
    compulsory_age
        The age from which a pupil may leave without a qualification.
    part_time_age
        The age from which a pupil may move, for good, to a part-time program without grades.
    last_switch_grade
        The last grade that can be entered or repeated in another program. By default, the last.
    last_upgrade_grade
        The last grade that can be entered in a higher track. By default there is none.
    free_pass_grades
        Grades after which the lowest track is open to every pupil.
    max_delay
        The most grades that a pupil may repeat.
    after_b
        Whether a pupil with a B certificate may choose, must repeat or must downgrade.
    """

    tracks: Annotated[tuple[Track, ...], Field(min_length=1)]
    first_grade: Years
    last_grade: Years
    max_years: Years
    entry_ages: Annotated[tuple[Years, ...], Field(min_length=1)]
    compulsory_age: Years
    electives: tuple[Elective, ...] = ()
    colleges: tuple[College, ...] = ()
    part_time_age: Years | None = None
    last_switch_grade: Years | None = None
    last_upgrade_grade: Years | None = None
    free_pass_grades: tuple[Years, ...] = ()
    max_delay: Years | None = None
    after_b: AfterB = "choose"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_names()
        for cause in self._contradictions():
            raise DataError(f"The school system contradicts itself: {cause}.")

    @property
    def track_names(self) -> list[str]:
        return [track.name for track in self.tracks]

    @property
    def college_names(self) -> list[str]:
        return [college.name for college in self.colleges]

    @property
    def switch_limit(self) -> int:
        """`last_switch_grade`, with its default filled in."""
        return self.last_grade if self.last_switch_grade is None else self.last_switch_grade

    def final_grade(self, track: int) -> int:
        """The grade that gives the track's diploma."""
        return self.last_grade + self.tracks[track].extra_grades

    def offering(self, elective: int) -> list[int]:
        """The levels of the tracks that offer an elective, lowest first."""
        return sorted({self.track_names.index(name) for name in self.electives[elective].tracks})

    def _check_names(self) -> None:
        school = self.track_names + [elective.name for elective in self.electives]
        for names in school, self.college_names:
            for name, count in Counter(names).items():
                if count > 1 or name in RESERVED:
                    cause = "used twice" if count > 1 else "reserved"
                    raise DataError(f"The name {name!r} in the school system is {cause}.")
        for elective in self.electives:
            for name in set(elective.tracks) - set(self.track_names):
                raise unknown(f"track of the elective {elective.name!r}", name, self.track_names)

    def _contradictions(self) -> list[str]:
        first, last, switch = self.first_grade, self.last_grade, self.switch_limit
        longest = last - first + 1 + max(track.extra_grades for track in self.tracks)
        oldest = min(self.entry_ages) + self.max_years
        upgrade = first if self.last_upgrade_grade is None else self.last_upgrade_grade
        checks = {
            f"last_grade {last} is before first_grade {first}": last < first,
            f"a diploma takes {longest} years, and max_years is {self.max_years}": (
                longest > self.max_years
            ),
            "an entry age is listed twice": len(set(self.entry_ages)) < len(self.entry_ages),
            f"school is compulsory until {self.compulsory_age}, but max_years ends at {oldest}": (
                oldest < self.compulsory_age
            ),
            f"last_switch_grade {switch} is not a grade from {first} to {last}": (
                not first <= switch <= last
            ),
            f"last_upgrade_grade {upgrade} is not a grade from {first} to {switch}, the last in "
            "which programs can change": not first <= upgrade <= switch,
        }
        for grade in self.free_pass_grades:
            cause = f"a free pass after grade {grade} needs a next grade open to a change of track"
            checks[cause] = not first <= grade < switch
        for elective in self.electives:
            cause = f"nobody can take up {elective.name!r} in grade {elective.first_grade}"
            checks[cause] = not first <= elective.first_grade <= switch
        return [cause for cause, broken in checks.items() if broken]


def _flemish_colleges() -> tuple[College, ...]:
    campuses = "antwerp", "brussels", "ghent", "hasselt", "leuven"
    places = [
        ("professional_college", 0.0, "professional_college"),
        ("academic_college", 0.39, "academic_college"),
        *((campus, 0.59, "university") for campus in campuses),
    ]
    return tuple(
        College(name + "_stem" * stem, level, stem, kind)
        for name, level, kind in places
        for stem in (False, True)
    )


FLANDERS = SchoolSystem(
    tracks=(
        Track("vocational", upward=False, extra_grades=1),
        Track("middle_practical"),
        Track("middle_theoretical"),
        Track("academic"),
    ),
    electives=(
        Elective("classics", ("academic",), first_grade=7),
        Elective("math", ("middle_theoretical", "academic"), first_grade=9, join_on_downgrade=True),
    ),
    colleges=_flemish_colleges(),
    first_grade=7,
    last_grade=12,
    max_years=9,
    entry_ages=(12, 13, 14),
    compulsory_age=18,
    part_time_age=15,
    last_switch_grade=11,
    last_upgrade_grade=9,
    free_pass_grades=(7,),
)
"""Flanders in the 1990s, as De Groote (2023) describes it in section 4.1."""
