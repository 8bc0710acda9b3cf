"""Cutting a stream at its pauses, and giving its sentences and events."""
