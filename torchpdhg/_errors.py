"""Warnings that every layer may raise."""


class ConvergenceWarning(UserWarning):
    """A solve stopped before it reached its tolerance; the message says what to change."""
