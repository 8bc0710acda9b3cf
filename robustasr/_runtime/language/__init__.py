"""Grammars, and the spellings and numbers in their sentences."""
