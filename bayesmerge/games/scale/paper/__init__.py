"""Mermelstein, Nocke, Satterthwaite and Whinston's tables and own algorithm."""
