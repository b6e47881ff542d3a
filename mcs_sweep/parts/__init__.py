"""The two parts of a sweep, theory and solver runs: what each stores, costs and computes."""
