"""The C extension or, where it was not built, functions that leave every reply to Python."""

from typing import TYPE_CHECKING

__all__ = ["results", "txn_head"]

try:
    from ._native import results, txn_head
except ImportError:
    if not TYPE_CHECKING:
        results = txn_head = lambda *_: None
