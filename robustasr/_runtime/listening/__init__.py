"""Cutting a stream at its pauses, and turning the stretches into sentences and events."""
