"""Keeps compiled programs for later solves in the same process.

Compiling takes longer than training does, and TensorFlow never frees compiled code. A program
serves any problem whose methods have the same graph, and its borrower sets all its variables. So a
result is the same with a new program as with an old one.
"""

from __future__ import annotations

import gc
import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")
_MOST_KEPT = 16


@dataclass(eq=False)
class _Loan:
    key: Any
    program: Any
    borrower: weakref.ref[Any]


_LOANS: list[_Loan] = []
_LOCK = threading.Lock()


def borrowed(key: Any, build: Callable[[], T], borrower: Any) -> T:
    """A program that was built for an equal `key` and is free, or else a new one.

    It is the borrower's alone, for as long as that object lives.
    """
    with _LOCK:
        suitable = [loan for loan in _LOANS if loan.key == key]
        if suitable and all(loan.borrower() for loan in suitable):
            gc.collect()  # A solver that is done with may live on in a circle of references.
        free = next((loan for loan in suitable if not loan.borrower()), None)
        program = free.program if free else build()
        kept = [loan for loan in _LOANS if loan is not free]
        _LOANS[:] = [*kept, _Loan(key, program, weakref.ref(borrower))][-_MOST_KEPT:]
    return program
