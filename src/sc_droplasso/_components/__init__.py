"""The statistical parts of a model. Each works on arrays, and knows nothing of the others' use."""
