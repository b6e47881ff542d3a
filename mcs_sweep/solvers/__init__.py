"""The solvers, which estimate X from its measurements, and what they share.

`solver` states the contract that all of them meet, and `catalog` lists the built-in ones, a file or folder each.
`interface` and `run` are what goes in and comes out. `driver` runs a solver that has `iterate`.
"""
