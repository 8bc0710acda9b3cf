"""Microphones, through `sounddevice` and PortAudio."""

import warnings
from typing import Any

from robustasr.data.live import Blocks, LiveAudio
from robustasr.errors import InputError

_BLOCK_SECONDS = 0.04


def _sounddevice() -> Any:
    try:
        import sounddevice
    except ImportError:
        raise InputError(
            'a microphone needs the extra `microphone`: `pip install ".[microphone]"` in a clone '
            "of robustasr"
        ) from None
    except OSError:
        raise InputError(
            "a microphone needs the PortAudio library; on Debian or Ubuntu, "
            "`apt install libportaudio2`"
        ) from None
    return sounddevice


def microphones() -> list[dict[str, Any]]:
    """Each input device's `number`, `name` and `sample_rate`, and whether it is the `default`."""
    library = _sounddevice()
    found = [
        {
            "number": device["index"],
            "name": device["name"],
            "sample_rate": round(device["default_samplerate"]),
            "default": device["index"] == library.default.device[0],
        }
        for device in library.query_devices()
        if device["max_input_channels"]
    ]
    if not found:
        raise InputError("no microphone was found; connect one, or pipe audio to --input -")
    return found


def open_microphone(wanted: str | None = None) -> LiveAudio:
    """The device with this number, name or part of a name, or else the default one."""
    device, library = _choose(microphones(), wanted), _sounddevice()
    rate, name = device["sample_rate"], f"microphone {device['name']!r}"
    try:
        stream = library.InputStream(rate, device=device["number"], channels=1, dtype="int16")
    except library.PortAudioError as error:
        raise InputError(f"{name}: cannot be opened: {error.args[0]}") from error

    def blocks() -> Blocks:
        try:
            stream.start()
            while True:
                samples, lost = stream.read(round(_BLOCK_SECONDS * rate))
                if lost:
                    warnings.warn(f"{name}: audio was lost, as the machine is busy", stacklevel=1)
                yield samples[:, 0].astype("float32") / 32768
        except library.PortAudioError as error:
            raise InputError(f"{name}: has stopped or gone: {error.args[0]}") from error
        finally:
            stream.close()

    return LiveAudio(blocks(), rate, name, paced=True)


def _choose(devices: list[dict[str, Any]], wanted: str | None) -> dict[str, Any]:
    if wanted is None:
        return max(devices, key=lambda device: device["default"])
    fitting = [device for device in devices if wanted in (str(device["number"]), device["name"])]
    if not fitting and not wanted.isdigit():
        fitting = [device for device in devices if wanted.casefold() in device["name"].casefold()]
    if len(fitting) != 1:
        names = ", ".join(f"{device['number']} ({device['name']})" for device in fitting or devices)
        cause = "fits several microphones" if fitting else "is no microphone"
        raise InputError(f"--input {wanted} {cause}; choose from {names}")
    return fitting[0]
