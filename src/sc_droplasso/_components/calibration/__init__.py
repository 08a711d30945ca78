"""From scores and similarities to probabilities."""
