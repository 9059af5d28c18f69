"""Study files: reading one, writing a first one, and running it."""
