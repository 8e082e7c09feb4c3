# SPDX-License-Identifier: MIT
"""Putting SIGTERM off until a step is finished."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from mpi4py import MPI


class Sigterm:
    """Hold SIGTERM back within a ``with`` block. If nobody takes it, it is raised again on leaving.

    A handler alone is not enough: METIS, within MUMPS, takes the signal over while it runs, and
    puts the handler back for a single use. So the signal is blocked as well.
    """

    def __enter__(self) -> Self:
        self._received = self._taken = False
        self._active = threading.current_thread() is threading.main_thread()
        self._previous = signal.getsignal(signal.SIGTERM)
        self._mask(signal.SIG_BLOCK)
        return self

    def __exit__(self, *_: object) -> None:
        if self._active:
            self._mask(signal.SIG_UNBLOCK)
            signal.signal(signal.SIGTERM, self._previous or signal.SIG_DFL)
            if self._received and not self._taken:
                signal.raise_signal(signal.SIGTERM)

    def _mask(self, how: int) -> None:
        if self._active:
            signal.signal(signal.SIGTERM, lambda *_: setattr(self, "_received", True))
            signal.pthread_sigmask(how, [signal.SIGTERM])

    @contextmanager
    def released(self) -> Iterator[None]:
        """Only note the signal, without blocking it, so that child processes can still get it."""
        self._mask(signal.SIG_UNBLOCK)
        yield
        self._mask(signal.SIG_BLOCK)

    def take(self, comm: MPI.Comm) -> bool:
        """Tell whether the signal has come to any rank, and undertake to stop if so."""
        self._taken = comm.allreduce(self._received, op=MPI.LOR)
        return self._taken
