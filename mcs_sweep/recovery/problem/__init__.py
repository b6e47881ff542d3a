"""What `recover` is given: the operator, the measurements and the assumed model, checked and at unit scale."""
