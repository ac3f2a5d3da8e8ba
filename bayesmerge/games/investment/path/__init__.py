"""The solver without a grid: local quadratic games along the path of capital, then a global test of each firm.

It runs in NumPy and Numba, so industries of every size share one compiled program. Paths are in log capital, as
(years, firms), and money is in units of capital.
"""
