"""The search for an equilibrium in which firms value their own learning, in Numba.

It only proposes a root: the equations of `cohorts.py` verify it and give its derivatives.
"""
