"""From the input topics to the solver thread."""
