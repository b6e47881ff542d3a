"""Recovery of a low-rank matrix from measurements that a user brings. `api.recover` ties these parts together.

files/          reads the measurements from files
problem/        checks them, and brings them to unit scale
methods/        go from a start to a candidate: Gauss-Newton and P-BiG-AMP
evidence/       refines a candidate into a posterior, and estimates its error
search/         decides which methods, starts and ranks to try, and when to stop
verdict.py      turns the evidence into a status and a message
result.py       gives the estimate in the user's units
held_out.py     tests a completed table on held-out entries, against its columns' means
completion.py   poses a table with holes as such a problem, and fills it from the result
"""
