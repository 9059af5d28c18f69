"""What defines a model: its students, parameters, priors, types, policies and graph."""
