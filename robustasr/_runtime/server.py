"""A server of the Wyoming protocol, whose every client costs a bounded amount."""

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
_POLL_SECONDS = 0.1


class ServerLimits(NamedTuple):
    """Beyond any of these, a connection gets an error and is closed."""

    connections: int = 64
    idle_seconds: float = 60.0
    """Without a whole message from the client, while it is not waiting for an answer."""
    text_bytes: int = 2**16
    """Of the first line of a message."""
    payload_bytes: int = 2**20
    """Of each of its other parts."""


class _Oversized(Exception):
    """Not a `ValueError`, which Wyoming's reader would take for the end of the connection."""


class _Bounded:
    """A reader that refuses a part of a message by its stated size, before it reads any of it."""

    def __init__(self, reader: asyncio.StreamReader, limits: ServerLimits) -> None:
        self.reader, self.limits, self.line = reader, limits, b""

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
        """The next message, or None after the last."""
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
    """Gives one client at a time its turn: in order, but those that have closed come last.

    They are not dropped, since a client may close only its own side and still await the answer.
    """

    def __init__(self) -> None:
        self.waiting: list[asyncio.StreamReader] = []
        self.is_taken, self.changed = False, asyncio.Event()

    @asynccontextmanager
    async def of(self, client: asyncio.StreamReader) -> AsyncIterator[None]:
        self.waiting.append(client)
        try:
            while self.is_taken or client is not min(self.waiting, key=lambda each: each.at_eof()):
                # A client's closing changes the order and sets nothing, so look again soon.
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
    """Reads and writes on one thread, and leaves the audio to others, so it always answers."""

    def __init__(self, service: Service, say: Callable[[str], None], limits: ServerLimits) -> None:
        self.service, self.say, self.limits = service, say, limits
        self.connections: set[asyncio.Task[Any]] = set()
        self.quick = ThreadPoolExecutor(min(os.cpu_count() or 1, 4))
        self.slow, self.turns = ThreadPoolExecutor(1), _Turns()

    async def run(self, host: str, port: int, stop: threading.Event) -> None:
        """Serve until `stop` is set."""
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
        task = asyncio.current_task()
        assert task is not None
        try:
            if len(self.connections) >= self.limits.connections:
                raise InputError(f"there are {self.limits.connections} connections already")
            self.connections.add(task)
            await _Connection(self, _Bounded(reader, self.limits), writer).run()
        except (OSError, EOFError, asyncio.CancelledError):
            pass  # The client has gone, or the server is going.
        except Exception as error:  # Whatever it was, it ends this connection alone.
            text = str(error) if isinstance(error, InputError) else f"failed with {error!r}"
            self.say(f"A connection was closed: {text}")
            with suppress(OSError, TimeoutError):
                await asyncio.wait_for(async_write_event(Error(text).event(), writer), 1)
        finally:
            self.connections.discard(task)
            # Closing would wait for a client that has stopped reading.
            (writer.transport.abort if writer.transport.get_write_buffer_size() else writer.close)()


class _Connection:
    """Reading goes on while audio is worked on, so that `describe` never waits for a sentence."""

    def __init__(self, server: Server, reader: _Bounded, writer: asyncio.StreamWriter) -> None:
        self.server, self.reader, self.writer = server, reader, writer
        self.waiting = asyncio.Queue[Event | None](_WAITING_EVENTS)
        self.deadline, self.busy = asyncio.timeout(None), False

    async def run(self) -> None:
        try:
            async with self.deadline, asyncio.TaskGroup() as both:
                self._wait_anew()
                both.create_task(self._read())
                both.create_task(self._work())
        except TimeoutError:
            raise InputError(f"idle for {self.server.limits.idle_seconds:g} s") from None
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None

    def _wait_anew(self) -> None:
        then = asyncio.get_running_loop().time() + self.server.limits.idle_seconds
        if not self.deadline.expired():
            self.deadline.reschedule(None if self.busy else then)

    async def _read(self) -> None:
        while event := await self.reader.event():
            self._wait_anew()
            if event.type == "describe":
                await async_write_event(self.server.service.info, self.writer)
            elif event.type == "ping":
                await async_write_event(Event("pong", event.data), self.writer)
            else:
                await self.waiting.put(event)
            await asyncio.sleep(0)  # Messages that have arrived already are read without a wait.
        await self.waiting.put(None)

    async def _work(self) -> None:
        conversation, loop = Conversation(self.server.service), asyncio.get_running_loop()
        while event := await self.waiting.get():
            is_slow = conversation.is_slow(event)
            pool = self.server.slow if is_slow else self.server.quick
            self.busy = True
            self._wait_anew()
            async with self.server.turns.of(self.reader.reader) if is_slow else nullcontext():
                answers = await loop.run_in_executor(pool, conversation.answer, event)
            self.busy = False
            self._wait_anew()
            for answer in answers:
                await async_write_event(answer, self.writer)
