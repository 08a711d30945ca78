"""The order of the steps of a fit, a prediction and an explanation. Arrays only: no AnnData."""
