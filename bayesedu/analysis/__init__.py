"""Fitting a model, and all that is done with a fit."""
