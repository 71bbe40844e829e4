"""How numerical kernels are compiled."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

import numba
from numba.experimental import structref

Function = TypeVar("Function", bound=Callable[..., Any])
Value = TypeVar("Value")

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True}


def kernel(function: Function) -> Function:
    """Compile with numba, and cache the machine code if there is a folder to keep it in."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # a read-only install, and no home folder
        return cast(Function, numba.njit(**_OPTIONS)(function))


class Pinned(structref.StructRefProxy, Generic[Value]):
    """A value that compiled code already holds. Only kernels can read it."""

    value: Value


@structref.register
class _PinnedType(numba.types.StructRef):
    pass


structref.define_proxy(Pinned, _PinnedType, ["value"])


@kernel
def pin(value: Value) -> Pinned[Value]:
    """Hand a tuple of arrays to compiled code once. Passing each on every tick would cost more than the work on it.

    The arrays are shared, so change them in place, or else pin them again.
    """
    return Pinned(value)
