"""A base class for a dynamic discrete choice model of your own."""

from bayesedu.custom.beliefs import Belief
from bayesedu.custom.covariates import Covariate
from bayesedu.custom.model import DiscreteChoice
from bayesedu.custom.population import Population

__all__ = ["Belief", "Covariate", "DiscreteChoice", "Population"]
