"""Public data sets in the layouts of our models. Each downloads once, against a checksum."""

from bayesedu.data.buses import buses
from bayesedu.data.midfield import midfield, midfield_tables
from bayesedu.data.nlsy79 import nlsy79
from bayesedu.data.sustaining_effects import sustaining_effects

__all__ = ["buses", "midfield", "midfield_tables", "nlsy79", "sustaining_effects"]
