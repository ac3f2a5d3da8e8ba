"""Igami and Uetake's tables."""
