"""State evolution: the errors and phase lines that theory predicts. docs/theory.md gives the equations.

Start at `catalog.solve_row`. It picks a `Theory` from low_rank.py, extensive_rank.py or rank_one_measurements.py,
which stand on these folders:

    bayes_optimal/   the assumed model is the true one: one curve holds all fixed points, and nothing is iterated
    recursion/       the assumed model may be wrong: the general equations are iterated until they converge
    priors/          the averages over a prior that both need
    channels/        the averages over a channel that both need
    rank_one/        what a rank-one measurement tells about the factors
    numerics/        integration and interpolation
"""
