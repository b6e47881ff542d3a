"""The default solver, "memory": P-BiG-AMP whose damping has memory.

From the top down: `solver` declares it, `engine` runs its starts, `batch` advances them, `loops` is the way into
compiled code, and `iteration` and `denoising` are the mathematics.
"""
