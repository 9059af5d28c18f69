"""Reads a registrar's term, degree and student tables as they are."""

from bayesedu.persistence.records.calendar import Calendar
from bayesedu.persistence.records.options import ReadingOptions
from bayesedu.persistence.records.read import Records, read_records, tidy

__all__ = ["Calendar", "ReadingOptions", "Records", "read_records", "tidy"]
