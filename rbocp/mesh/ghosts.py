"""Read a user's Functions as if their ghost values were up to date."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from dolfinx import fem


def owned_size(function: fem.Function) -> int:
    """Return how many entries of a Function's array this rank owns. The ghost values follow them."""
    return function.x.index_map.size_local * function.x.block_size


@contextmanager
def current_ghosts(functions: Sequence[fem.Function]) -> Iterator[None]:
    """Give the Functions their owners' values as ghosts, and then put the old ones back.

    This is collective, and every rank gives the Functions in the same order.
    """
    saved = [function.x.array[owned_size(function) :].copy() for function in functions]
    try:
        for function in functions:
            function.x.scatter_forward()
        yield
    finally:
        for function, ghosts in zip(functions, saved, strict=True):
            function.x.array[owned_size(function) :] = ghosts
