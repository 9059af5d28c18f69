"""Public data sets in the layouts of our models. Each downloads once, against a checksum."""

from bayesedu.data.buses import buses
from bayesedu.data.licensure import licensure
from bayesedu.data.midfield import midfield, midfield_tables
from bayesedu.data.mvad import mvad
from bayesedu.data.nlsy79 import nlsy79
from bayesedu.data.sgp import sgp
from bayesedu.data.sustaining_effects import sustaining_effects

__all__ = [
    "buses",
    "licensure",
    "midfield",
    "midfield_tables",
    "mvad",
    "nlsy79",
    "sgp",
    "sustaining_effects",
]
