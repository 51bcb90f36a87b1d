from typing import Any


def applies(*inputs: Any, unroll: int | None) -> bool:
    return False


def denoise(image: Any, weight: Any, *, unroll: int | None, **arguments: Any) -> Any:
    raise NotImplementedError
