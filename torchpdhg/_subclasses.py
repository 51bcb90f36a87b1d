"""Subclasses of `Tensor` that add metadata. The solver works without it, and the result has it."""

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_unary


def without_class(tensor: Tensor) -> Tensor:
    """View the same numbers and history as a plain tensor."""
    return tensor.as_subclass(Tensor) if _adds_metadata(tensor) else tensor


def of_same_class(result: Tensor, original: Tensor) -> Tensor:
    """Give a plain result the class and the metadata of the tensor that it was made from."""
    if not _adds_metadata(original):
        return result

    def solution(_: Tensor) -> Tensor:
        return result

    if has_torch_function_unary(original):  # The class knows best how to pass its metadata on.
        result = handle_torch_function(solution, (original,), original)
    if type(result) is Tensor:
        result = result.as_subclass(type(original))
    vars(result).update(vars(original) | vars(result))
    return result


def _adds_metadata(tensor: Tensor) -> bool:
    """A class with its own dispatch, such as a tracer's, holds its numbers in another way."""
    kind = type(tensor)
    if kind is Tensor or isinstance(tensor, torch.nn.Parameter):
        return False
    return kind.__torch_dispatch__ is Tensor.__torch_dispatch__
