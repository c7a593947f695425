"""The processes of a `jax.distributed` job, and the messages between them.

Seeds never talk to each other, so only finished results travel. They go through the coordinator's
key-value store rather than a collective, which would time out on a slow host, could not be
interrupted, and needs the same devices everywhere.
"""

import contextlib
import ctypes
import io
import ipaddress
import itertools
import signal
import threading
from collections.abc import Iterator
from types import TracebackType
from typing import Any, Self

import jax
import numpy as np

from sbmd_jax._base.jax_compat import disable_preemption_service, distributed_store, placing_by_hand

#: Every host opens its sessions in the same order, so equal numbers mean the same session.
_sessions = itertools.count()
#: How long to wait for a message before looking for Ctrl-C.
_WAIT_MILLISECONDS = 1000
#: A message travels in pieces of this size, each of which may take this long.
_PIECE_BYTES, _PIECE_MILLISECONDS = 2**20, 60_000


def connect(coordinator: str, num_hosts: int, index: int) -> None:
    """Join a job, for a program that owns its process. Nothing is detected or probed."""
    name = coordinator.rpartition(":")[0].strip("[]")
    try:
        local = ipaddress.ip_address(name).is_loopback
    except ValueError:
        local = name == "localhost"
    # Collectives would open a port that is never used, and the service would swallow SIGTERM.
    jax.config.update("jax_cpu_collectives_implementation", None)
    disable_preemption_service()
    try:
        jax.distributed.initialize(
            coordinator,
            num_hosts,
            index,
            cluster_detection_method="deactivate",
            coordinator_bind_address=coordinator if local else None,
        )
    except jax.errors.JaxRuntimeError as error:
        raise ConnectionError(
            f"Could not join the job at {coordinator} ({error}). The coordinator must be the "
            "address of host 0, with a port that is free there."
        ) from error


@contextlib.contextmanager
def _interrupted_by_sigterm() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C in a distributed job, where JAX's handler only takes note of it."""
    in_main = threading.current_thread() is threading.main_thread()
    unhandled = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if not (jax.distributed.is_initialized() and in_main and unhandled):
        yield
        return

    def interrupt(*_: object) -> None:
        raise KeyboardInterrupt("The process got SIGTERM.")

    # JAX's handler is written in C, so the module `signal` can neither see it nor put it back.
    swap = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
        ("PyOS_setsig", ctypes.pythonapi)
    )
    theirs = swap(signal.SIGTERM, None)
    signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        swap(signal.SIGTERM, theirs)


class Hosts:
    """A `with` block that all hosts enter and leave together. An error on one stops the others.

    Args:
        together: Whether to involve the other processes, if there are any.

    Attributes:
        index: This host's number.
        count: The number of hosts.
    """

    def __init__(self, together: bool = True) -> None:
        together = together and jax.distributed.is_initialized()
        self.index: int = jax.process_index() if together else 0
        self.count: int = jax.process_count() if together else 1
        if self.count > 1:
            self._store = distributed_store()
            self._session, self._sent = next(_sessions), 0

    def __enter__(self) -> Self:
        self._scope = contextlib.ExitStack()
        self._scope.enter_context(_interrupted_by_sigterm())
        self._scope.enter_context(placing_by_hand())
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        with self._scope:
            if error is None:
                self.share()
            elif self.count > 1:
                self._announce_failure(str(error) or f"{type(error).__name__}.")

    def part(self, start: int, stop: int) -> np.ndarray:
        """This host's share of a range. The shares follow each other in the hosts' order."""
        low, high = ((stop - start) * i // self.count for i in (self.index, self.index + 1))
        return np.arange(start + low, start + high)

    def share(self, **values: Any) -> list[dict[str, Any]]:
        """Hand arrays, numbers or strings to all hosts, and return what each of them handed in."""
        if self.count == 1:
            return [values]
        self._send(values)
        messages = [values if i == self.index else self._receive(i) for i in range(self.count)]
        if self._sent > 1:  # Whoever has sent this message has read the one before.
            self._store.key_value_delete(self._address(self._sent - 1, self.index))
        return messages

    def _address(self, number: int, host: int) -> str:
        return f"sbmd_jax/{self._session}/{number}/{host}"

    def _send(self, values: dict[str, Any]) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, **values)
        address, data = self._address(self._sent + 1, self.index), buffer.getbuffer()
        starts = range(0, len(data), _PIECE_BYTES)
        for piece, start in enumerate(starts):
            self._store.key_value_set_bytes(
                f"{address}/{piece}", bytes(data[start:][:_PIECE_BYTES])
            )
        # The store answers every read that has timed out, so only this short notice is waited for.
        self._store.key_value_set_bytes(f"{address}/notice", b"%d" % len(starts))
        self._sent += 1

    def _announce_failure(self, reason: str) -> None:
        # An interrupt may have come just after a message went out, and before it was counted.
        for number in self._sent + 1, self._sent + 2:
            with contextlib.suppress(jax.errors.JaxRuntimeError):  # Or the coordinator is gone.
                address = f"{self._address(number, self.index)}/notice"
                self._store.key_value_set_bytes(
                    address, f"stopped: {reason}".encode(errors="replace")
                )

    def _read(self, address: str, milliseconds: int) -> bytes:
        while True:
            try:
                return self._store.blocking_key_value_get_bytes(address, milliseconds)
            except jax.errors.JaxRuntimeError as error:
                if "DEADLINE_EXCEEDED" not in str(error):
                    raise ConnectionError(f"The coordinator cannot be reached: {error}") from error

    def _receive(self, host: int) -> dict[str, Any]:
        address = self._address(self._sent, host)
        notice = self._read(f"{address}/notice", _WAIT_MILLISECONDS).decode()
        if not notice.isdecimal():
            raise ConnectionAbortedError(f"Host {host} {notice}")
        pieces = range(int(notice))
        data = b"".join(self._read(f"{address}/{piece}", _PIECE_MILLISECONDS) for piece in pieces)
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            return {name: array if array.ndim else array.item() for name, array in archive.items()}
