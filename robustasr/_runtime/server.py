"""A server of the Wyoming protocol, which limits the memory and time that a client can take."""

import asyncio
import ipaddress
import os
import threading
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, nullcontext, suppress
from typing import Any, NamedTuple

from wyoming.error import Error
from wyoming.event import Event, async_read_event, async_write_event

from .errors import InputError
from .service import Conversation, Service

_WAITING_EVENTS = 2
"""How many of one client's messages may wait to be worked on before the server stops reading from
that client. Raising it reads further ahead, and lets each client take more memory."""
_POLL_SECONDS = 0.1
"""The time between checks for a request to stop, and for a change in whose turn it is. Raising it
makes the server notice both later."""


class ServerLimits(NamedTuple):
    """The server's limits. A connection that exceeds one is sent an error and is closed."""

    connections: int = 64
    """The most connections that may be open at once."""
    idle_seconds: float = 60.0
    """The longest that a client may go without sending a whole message. Time in which the client
    waits for an answer does not count."""
    text_bytes: int = 2**16
    """The most bytes in the first line of a message, which is its JSON header."""
    payload_bytes: int = 2**20
    """The most bytes in each later part of a message: its additional data, and its payload."""


class _Oversized(Exception):
    """A part of a message exceeds its limit.

    This is not a `ValueError`, which Wyoming's reader would take for the end of the connection.
    """


class _Bounded:
    """Wraps a stream reader to refuse an oversized part of a message before reading that part.

    Wyoming's `async_read_event` calls `readline` for the header, and then `readexactly` with each
    size that the header states.
    """

    def __init__(self, reader: asyncio.StreamReader, limits: ServerLimits) -> None:
        self.reader, self.limits = reader, limits
        self.line = b""
        """The latest header line. It is empty once the client has closed the connection."""

    async def readline(self) -> bytes:
        try:
            self.line = await self.reader.readline()
        except ValueError:
            raise _Oversized(f"a line may have {self.limits.text_bytes} bytes at most") from None
        return self.line

    async def readexactly(self, size: int) -> bytes:
        if size > self.limits.payload_bytes:
            raise _Oversized(f"a message may hold {self.limits.payload_bytes} bytes at most")
        return await self.reader.readexactly(size)

    async def event(self) -> Event | None:
        """Read the next message, or return None at the end. A bad message raises `InputError`."""
        reader: Any = self
        try:
            event = await async_read_event(reader)
        except _Oversized as error:
            raise InputError(error) from None
        except (AttributeError, KeyError, RecursionError, TypeError):
            event = None
        if self.line and not (event and isinstance(event.data or {}, dict)):
            raise InputError("this is not a message of the Wyoming protocol")
        return event and Event(event.type, event.data or {}, event.payload)


class _Turns:
    """Lets one client at a time have a sentence decoded.

    Clients are served in order of arrival, except that those which have closed their connection
    come last. They are not dropped, since a client may close only its sending side and still await
    the answer.
    """

    def __init__(self) -> None:
        self.waiting: list[asyncio.StreamReader] = []
        self.is_taken, self.changed = False, asyncio.Event()

    @asynccontextmanager
    async def of(self, client: asyncio.StreamReader) -> AsyncIterator[None]:
        """Wait for the turn of the client with this reader, and hold the turn during the block."""
        self.waiting.append(client)
        try:
            while self.is_taken or client is not min(self.waiting, key=lambda each: each.at_eof()):
                # A client that closes changes the order without setting `changed`, so poll too.
                with suppress(TimeoutError):
                    await asyncio.wait_for(self.changed.wait(), _POLL_SECONDS)
        finally:
            self.waiting.remove(client)
        self.is_taken = True
        try:
            yield
        finally:
            self.is_taken = False
            self.changed.set()
            self.changed.clear()


class Server:
    """Does all the networking on one thread and the audio on others, so that it always responds.

    Args:
        service: The models to offer.
        say: Prints one message for the person who runs the server.
        limits: The limits on connections and messages.
    """

    def __init__(self, service: Service, say: Callable[[str], None], limits: ServerLimits) -> None:
        self.service, self.say, self.limits = service, say, limits
        self.connections: set[asyncio.Task[Any]] = set()
        self.quick = ThreadPoolExecutor(min(os.cpu_count() or 1, 4))
        """The threads for all the work on audio except decoding sentences."""
        self.slow, self.turns = ThreadPoolExecutor(1), _Turns()
        """The one thread that decodes sentences, and the order in which clients get that thread."""

    async def run(self, host: str, port: int, stop: threading.Event) -> None:
        """Serve at this address until `stop` is set. Raise `InputError` if it cannot be bound."""
        try:
            server = await asyncio.start_server(
                self._serve, host, port, limit=self.limits.text_bytes
            )
        except OSError as error:
            raise InputError(f"cannot listen on {host}, port {port}: {error.strerror}") from error
        addresses = [each.getsockname()[:2] for each in server.sockets]
        if not all(ipaddress.ip_address(address).is_loopback for address, _ in addresses):
            self.say("warning: anyone on the network can use this; it has no authentication")
        self.say(f"Serving on tcp://{f'[{host}]' if ':' in host else host}:{addresses[0][1]}")
        while not stop.is_set():
            await asyncio.sleep(_POLL_SECONDS)
        server.close()
        for task in self.connections:
            task.cancel()
        await asyncio.gather(*self.connections, return_exceptions=True)
        for pool in (self.quick, self.slow):
            pool.shutdown(cancel_futures=True)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Handle one connection to its end, and tell the client of any error that closes it."""
        task = asyncio.current_task()
        assert task is not None
        try:
            if len(self.connections) >= self.limits.connections:
                raise InputError(f"there are {self.limits.connections} connections already")
            self.connections.add(task)
            await _Connection(self, _Bounded(reader, self.limits), writer).run()
        except (OSError, EOFError, asyncio.CancelledError):
            pass  # The client has gone, or the server is shutting down.
        except Exception as error:  # Any other error ends only this connection.
            text = str(error) if isinstance(error, InputError) else f"failed with {error!r}"
            self.say(f"A connection was closed: {text}")
            with suppress(OSError, TimeoutError):
                await asyncio.wait_for(async_write_event(Error(text).event(), writer), 1)
        finally:
            self.connections.discard(task)
            # Abort if output is unsent, since closing would wait for a client that no longer reads.
            (writer.transport.abort if writer.transport.get_write_buffer_size() else writer.close)()


class _Connection:
    """One client's connection, with one task that reads messages and one that works on them.

    Reading goes on while audio is worked on, so that `describe` never waits for a sentence.
    """

    def __init__(self, server: Server, reader: _Bounded, writer: asyncio.StreamWriter) -> None:
        self.server, self.reader, self.writer = server, reader, writer
        self.waiting = asyncio.Queue[Event | None](_WAITING_EVENTS)
        """The messages that have been read and wait to be worked on. None follows the last."""
        self.deadline = asyncio.timeout(None)
        """Expires when the client has been idle for too long."""
        self.busy = False
        """Whether the server is working on a message, during which the client is not idle."""

    async def run(self) -> None:
        try:
            async with self.deadline, asyncio.TaskGroup() as both:
                self._restart_idle_timer()
                both.create_task(self._read())
                both.create_task(self._work())
        except TimeoutError:
            raise InputError(f"idle for {self.server.limits.idle_seconds:g} s") from None
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None

    def _restart_idle_timer(self) -> None:
        """Give the client its full idle time again, or lift the limit while the server is busy."""
        then = asyncio.get_running_loop().time() + self.server.limits.idle_seconds
        if not self.deadline.expired():
            self.deadline.reschedule(None if self.busy else then)

    async def _read(self) -> None:
        """Read messages: answer `describe` and `ping` at once, and queue the others for `_work`."""
        while event := await self.reader.event():
            self._restart_idle_timer()
            if event.type == "describe":
                await async_write_event(self.server.service.info, self.writer)
            elif event.type == "ping":
                await async_write_event(Event("pong", event.data), self.writer)
            else:
                await self.waiting.put(event)
            # Let other tasks run, since reading a message that is already buffered never yields.
            await asyncio.sleep(0)
        await self.waiting.put(None)

    async def _work(self) -> None:
        """Answer the queued messages in order, doing the work on the server's threads."""
        conversation, loop = Conversation(self.server.service), asyncio.get_running_loop()
        while event := await self.waiting.get():
            is_slow = conversation.is_slow(event)
            pool = self.server.slow if is_slow else self.server.quick
            self.busy = True
            self._restart_idle_timer()
            async with self.server.turns.of(self.reader.reader) if is_slow else nullcontext():
                answers = await loop.run_in_executor(pool, conversation.answer, event)
            self.busy = False
            self._restart_idle_timer()
            for answer in answers:
                await async_write_event(answer, self.writer)
