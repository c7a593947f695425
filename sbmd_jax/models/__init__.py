"""Ready-made problems, with their constants derived from the data."""
