"""Synthetic speech of typed phrases, to train on, made with Piper's voices.

Piper is under the GPL, and only this package loads it.
"""

__all__: list[str] = []
