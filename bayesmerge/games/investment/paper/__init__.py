"""Fukasawa and Ohashi's industry, tables and own algorithm."""
