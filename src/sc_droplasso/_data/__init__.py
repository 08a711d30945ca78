"""References and queries as arrays: what they hold, and how they are converted and sampled."""
