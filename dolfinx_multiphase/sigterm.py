# SPDX-License-Identifier: MIT
"""Putting SIGTERM, and on several ranks Ctrl-C, off until a step is finished."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from mpi4py import MPI

from dolfinx_multiphase.parallel import anywhere


class CtrlC:
    """On several ranks, hold Ctrl-C back within a ``with`` block, and raise it on leaving.

    A rank that waits in a collective call cannot raise ``KeyboardInterrupt``, and would wait for
    ever for those that did. So the ranks only note it, and agree by :meth:`share_interrupt`.
    """

    def __enter__(self) -> Self:
        self._active = threading.current_thread() is threading.main_thread()
        self._interrupted = False
        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        self._holds_interrupt = self._active and usual and MPI.COMM_WORLD.size > 1
        if self._holds_interrupt:
            signal.signal(signal.SIGINT, lambda *_: setattr(self, "_interrupted", True))
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._holds_interrupt:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._interrupted and kind is None:
            raise KeyboardInterrupt

    def share_interrupt(self, comm: MPI.Comm) -> bool:
        """Tell whether Ctrl-C has come to any rank. If so, all will raise it on leaving."""
        if interrupted := anywhere(comm, self._interrupted):
            self._interrupted = True
        return interrupted


class Sigterm(CtrlC):
    """Hold SIGTERM back within a ``with`` block. If nobody takes it, it is raised again on leaving.

    A handler alone is not enough: METIS, within MUMPS, takes the signal over while it runs, and
    puts the handler back for a single use. So the signal is blocked as well.

    On several ranks Ctrl-C is held back too. It is taken like SIGTERM, and then raised on every
    rank on leaving the block.
    """

    def __enter__(self) -> Self:
        super().__enter__()
        self._received = self._taken = False
        self._previous = signal.getsignal(signal.SIGTERM)
        self._mask(signal.SIG_BLOCK)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if self._active:
                self._mask(signal.SIG_UNBLOCK)
                signal.signal(signal.SIGTERM, self._previous or signal.SIG_DFL)
                if self._received and not self._taken:
                    signal.raise_signal(signal.SIGTERM)
        finally:
            super().__exit__(kind)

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
        """Tell whether either signal has come to any rank, and undertake to stop if so."""
        self._taken, interrupted = anywhere(comm, [self._received, self._interrupted]).tolist()
        if interrupted:
            self._interrupted = True
        return interrupted or self._taken
