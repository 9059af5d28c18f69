"""What registrars call their columns."""

import re
from collections.abc import Iterable

_WHO = "student|stu|stud|person|learner|alumno|estudiante"
_WHEN = "term|semester|sem|quarter|session|period|trimester"
_GRADE = "gpa|qpa|grade point average|average|avg|mean grade|grade|mark|note|nota"
_LOAD = "credits?|hours|hrs|units|ects|sch|cr|unt"
_AWARD = "degree|deg|grad|graduation|graduated|completion|award|awarded|conferred|conferral|confer"
_RUNNING = "cum|cumul|cumulative|overall|career|total|tot|hs|high|school|prior|previous"
_ENTRY = "transfer|transferred|trans|trnsfr|xfer|entry|incoming|advanced|ap"
_TRIED = "attempt|attempted|att|attm|taken|enrolled|registered"

# For each of our columns: patterns that a header's words may hold, best first, and one that
# they may not.
_PATTERNS = {
    "student": (
        [
            "mcid|emplid|pidm|studentid|matrikelnummer",
            f"({_WHO}).*(id|no|number|nr|key)",
            _WHO,
            "id|uid|sid",
        ],
        f"{_WHEN}|{_GRADE}|{_LOAD}|name|type|level|status|program|major|institution|campus",
    ),
    "term": (
        [f"strm|termcode|({_WHEN}) (code|id)", _WHEN, "date"],
        f"{_GRADE}|{_LOAD}|{_AWARD}|{_ENTRY}|admit|admission|first|last|cohort|birth",
    ),
    "gpa": (["gpa|qpa|termgpa", _GRADE], f"{_RUNNING}|{_ENTRY}|{_LOAD}|level|points"),
    "credits": (
        [f"({_LOAD}).*(earned|passed|completed)|(earned|passed|completed).*({_LOAD})", _LOAD],
        f"{_RUNNING}|{_ENTRY}|{_TRIED}|gpa|quality",
    ),
    "attempted": (
        [f"({_LOAD}).*({_TRIED})|({_TRIED}).*({_LOAD})", "attempted"],
        f"{_RUNNING}|{_ENTRY}",
    ),
    "entry_credits": ([f"({_LOAD}).*({_ENTRY})|({_ENTRY}).*({_LOAD})"], "gpa"),
    "graduated": (
        ["graduated|graduate|completed|completer|has degree"],
        f"{_WHEN}|{_LOAD}|date|year",
    ),
    "degree_term": (
        [
            f"({_WHEN}).*({_AWARD})|({_AWARD}).*({_WHEN})",
            f"(date|dt).*({_AWARD})|({_AWARD}).*(date|dt|on)",
            f"year.*({_AWARD})|({_AWARD}).*year|conferred|awarded",
        ],
        "expected|anticipated|hs|high|school",
    ),
    "coop": (["co op|coop|placement"], f"{_LOAD}|score|test|exam"),
    "year": (["year|yr|ay"], f"{_AWARD}|{_ENTRY}|birth|cohort|admit|admission|first|last|study"),
    "award": (["degrees?|awards?|awarded|graduates|graduations?|completions?"], "seeking|sought"),
    "sex": (["sex|gender|male|female"], "parent"),
    "score": (
        [
            "act comp|act composite|act",
            "(hs|high school) gpa|hsgpa",
            "sat total|sat composite|sat",
            "(entry|entrance|admission) (score|grade|exam)",
        ],
        "date|year|math|verbal|english|reading|science|writing",
    ),
    "background": (["pell|first gen|first generation|firstgen"], "amount"),
}


def guess(name: str, headers: Iterable[str]) -> str | None:
    """The header that most likely stands for one of our columns."""
    return next(iter(candidates(name, headers)), None)


def candidates(name: str, headers: Iterable[str]) -> list[str]:
    """The headers that may stand for one of our columns, the likeliest first."""
    patterns, barred = _PATTERNS[name]
    words = {header: _words(header) for header in headers}
    # Of "Term" and "Term type", the term is the one that says nothing else.
    allowed = sorted(
        (h for h in words if not _holds(barred, words[h])), key=lambda h: len(words[h])
    )
    exact = [header for header in words if words[header] == _words(name)]
    found = [header for pattern in patterns for header in allowed if _holds(pattern, words[header])]
    return list(dict.fromkeys(exact + found))


def names_student(header: str) -> bool:
    """Whether a header looks like that of a student's identifier."""
    return bool(candidates("student", [header]))


def _words(header: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).lower()))


def _holds(pattern: str, words: str) -> bool:
    return bool(re.search(rf"\b({pattern})\b", words))
