"""Microphones, through `sounddevice` and PortAudio."""

import queue
import threading
import warnings
from typing import Any

import numpy as np

from .errors import InputError
from .live import Blocks, LiveAudio

_BLOCK_SECONDS = 0.04
"""The duration of each block that PortAudio delivers. Raising it means fewer callbacks, and adds
latency."""
_WAITING_BLOCKS = 25
"""How many blocks may wait between PortAudio's callback and the thread that reads them. Raising it
lets that thread fall further behind before audio is lost."""


def _sounddevice() -> Any:
    """Import `sounddevice`, or raise an `InputError` that says what to install."""
    try:
        import sounddevice
    except ImportError:
        raise InputError.lacks_extra("a microphone", "microphone") from None
    except OSError:
        raise InputError(
            "a microphone needs the PortAudio library; on Debian or Ubuntu, "
            "`apt install libportaudio2`"
        ) from None
    return sounddevice


def microphones() -> list[dict[str, Any]]:
    """List the input devices, or raise `InputError` if there is none.

    Each device is a dictionary of its `number`, `name`, `host_api` and `sample_rate` in Hz, and
    whether it is the `default`. The host API is included because Windows offers one microphone
    through several host APIs, under much the same name.
    """
    library = _sounddevice()
    found = [
        {
            "number": device["index"],
            "name": device["name"],
            "host_api": library.query_hostapis(device["hostapi"])["name"],
            "sample_rate": round(device["default_samplerate"]),
            "default": device["index"] == library.default.device[0],
        }
        for device in library.query_devices()
        if device["max_input_channels"]
    ]
    if not found:
        raise InputError("no microphone was found; connect one, or pipe audio to --input -")
    return found


def described(device: dict[str, Any]) -> str:
    """Format one device from `microphones` as a line, with tabs between the columns."""
    line = "{number}\t{name}\t{sample_rate} Hz\t{host_api}".format(**device)
    return line + "\tdefault" if device["default"] else line


def open_microphone(wanted: str | None = None) -> LiveAudio:
    """Open the device with this number, name or part of a name, or by default the default device.

    Raises:
        InputError: If `wanted` fits no device or several, if the device cannot be opened, or if
            `sounddevice` or PortAudio is not installed.
    """
    device, library = _choose(microphones(), wanted), _sounddevice()
    rate, name = device["sample_rate"], f"microphone {device['name']!r}"
    # Some host APIs, such as Windows' WDM-KS, have no blocking reads, but all can call back. The
    # callback queues each block with a flag for lost audio, and None marks the end of the stream.
    arrived = queue.Queue[tuple[np.ndarray, bool] | None](_WAITING_BLOCKS)
    closing = threading.Event()

    def hand_over(item: tuple[np.ndarray, bool] | None = None) -> None:
        if not closing.is_set():
            # This blocks only if the reader is far behind, and PortAudio then reports lost audio.
            arrived.put(item)

    try:
        stream = library.InputStream(
            rate,
            round(_BLOCK_SECONDS * rate),
            device=device["number"],
            channels=1,
            dtype="int16",
            callback=lambda data, _, __, status: hand_over((data.copy(), status.input_overflow)),
            finished_callback=hand_over,
        )
    except library.PortAudioError as error:
        raise InputError(f"{name}: cannot be opened: {error.args[0]}") from error

    def blocks() -> Blocks:
        try:
            stream.start()
            while item := arrived.get():
                samples, lost = item
                if lost:
                    warnings.warn(f"{name}: audio was lost, as the machine is busy", stacklevel=1)
                yield samples[:, 0].astype("float32") / 32768
            raise InputError(f"{name}: has stopped or gone")
        except library.PortAudioError as error:
            raise InputError(f"{name}: cannot be started: {error.args[0]}") from error
        finally:
            closing.set()
            # Closing waits for the callback, which may itself be waiting for room in the queue.
            while not arrived.empty():
                arrived.get()
            stream.close()

    return LiveAudio(blocks(), rate, name, paced=True)


def _choose(devices: list[dict[str, Any]], wanted: str | None) -> dict[str, Any]:
    """Find the one device that `wanted` names. An exact number or name wins over part of a name."""
    if wanted is None:
        return max(devices, key=lambda device: device["default"])
    fitting = [device for device in devices if wanted in (str(device["number"]), device["name"])]
    if not fitting and not wanted.isdigit():
        fitting = [device for device in devices if wanted.casefold() in device["name"].casefold()]
    if len(fitting) != 1:
        names = ", ".join(
            "{number} ({name}, {host_api})".format(**each) for each in fitting or devices
        )
        cause = "fits several microphones" if fitting else "is no microphone"
        raise InputError(f"--input {wanted} {cause}; choose from {names}")
    return fitting[0]
