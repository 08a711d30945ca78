"""Numbers only: the losses, their quadrature, the Newton step, the path and SGD."""
