"""How good a candidate is: the posterior near it, and the error that the measurements allow."""
