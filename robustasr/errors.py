"""The error that bad input raises, and the wording of its messages; the runtime shares them."""

from robustasr._runtime.errors import InputError, check_choice, check_range, counted, listed

__all__ = ["InputError", "check_choice", "check_range", "counted", "listed"]
