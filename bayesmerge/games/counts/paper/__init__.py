"""The published estimates, and the algorithm that gave them."""
