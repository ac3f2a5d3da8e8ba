"""`recursion.py` as machine code for the CPU, with its gradient. `solve.CompiledSolve` is the way in.

The kernel is *staged*: its Python runs once for each layout of the game, and the operations that it performs on the
objects of `lanes.py` are recorded and compiled. So `range` and `if` are resolved as the code is written, while `loop`
and `when` are left for run time. A state's work then has no index to look up but those of its neighbours, and its sums
stay in registers. The same loops in plain Numba take twice as long.
"""
