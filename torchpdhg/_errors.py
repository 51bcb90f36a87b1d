"""Warnings that every layer may raise."""


class ConvergenceWarning(UserWarning):
    """A solve stopped before it reached its tolerance; the message says what to change.

    The functions and estimators that return no `Result` raise it. `solve` never does.

    Example:
        >>> import warnings, torch, torchpdhg
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     rough = torchpdhg.denoise(torch.eye(8), max_iter=1)
        >>> caught[0].category is torchpdhg.ConvergenceWarning
        True
    """
