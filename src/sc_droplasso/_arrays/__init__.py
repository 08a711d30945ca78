"""The array level: the plain mathematics, in the manner of scikit-learn."""
