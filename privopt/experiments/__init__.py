"""The paper's experiments. Their noise is seeded, so nothing here is private."""
