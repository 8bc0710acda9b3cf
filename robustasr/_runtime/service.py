"""The answers to a client's messages in the Wyoming protocol. `server` does the networking."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from wyoming.asr import Transcript
from wyoming.event import Event
from wyoming.info import AsrModel, AsrProgram, Attribution, Info, WakeModel, WakeProgram
from wyoming.wake import Detection, NotDetected

from . import __version__
from .errors import InputError, listed
from .pcm import PcmDecoder, PcmFormat
from .resampling import Resampler
from .samples import check_rate
from .stream import BaseStream

MAX_SENTENCE_SECONDS = 30
"""The longest utterance that a client may send to be transcribed. The audio is kept until the
utterance ends, so raising this lets each client take more memory. Whisper takes 30 s at most."""
MAX_CHANNELS = 64
"""The most channels that a client's audio may have. Raising it allows more work for the downmix,
which compares every pair of channels."""
MAX_CHUNK_SECONDS = 60
"""The most audio that one message may hold. At a low sample rate, a message within the limit on
bytes could otherwise keep a thread from the other clients for seconds."""


class Waker(NamedTuple):
    """A model of wake words, as the server needs it."""

    words: Sequence[str]
    """The wake words that the model listens for."""
    stream: Callable[[int], BaseStream]
    """Makes a new stream for audio at the given sample rate, in Hz."""


class SentenceModel(NamedTuple):
    """A model of sentences, as the server needs it."""

    name: str
    """The name by which clients ask for the model."""
    language: str
    """The code of the model's language, such as "en"."""
    sample_rate: int
    transcribe: Callable[[np.ndarray], str]
    """Gives the text of one utterance, from mono `(samples,)` at `sample_rate` Hz."""


class Service:
    """The models that a server offers. Clients see each wake word as a model named by its text.

    Args:
        wakers: The models of wake words.
        transcribers: The models of sentences.
        language: The code of the language that clients are told the wake words have.

    Raises:
        InputError: If a wake word or the name of a model of sentences occurs twice.
    """

    def __init__(
        self, wakers: Sequence[Waker], transcribers: Sequence[SentenceModel], language: str
    ) -> None:
        self.wakers, self.transcribers = wakers, transcribers
        self.words = [word for each in wakers for word in each.words]
        for names in (self.words, [each.name for each in transcribers]):
            if twice := sorted({name for name in names if names.count(name) > 1}):
                raise InputError(f"two models have the same name or word: {listed(twice)}")
        first_of: dict[str, str] = {}
        for name, spoken, *_ in transcribers:
            if (first := first_of.setdefault(spoken.partition("-")[0], name)) != name:
                warnings.warn(
                    f"{name} has the language of {first}, and Home Assistant asks only for a "
                    f"language, so it will never reach {name}; serve that on another port",
                    stacklevel=2,
                )
        wake = [WakeModel(**_about(word), languages=[language], phrase=word) for word in self.words]
        asr = [AsrModel(**_about(each.name), languages=[each.language]) for each in transcribers]
        self.info = Info(
            asr=[AsrProgram(**_about("robustasr"), models=asr)] if asr else [],
            wake=[WakeProgram(**_about("robustasr"), models=wake)] if wake else [],
        ).event()
        """The answer to a client's `describe`, which lists the models."""


def _about(name: str) -> dict[str, Any]:
    """The fields that Wyoming requires in the description of every program and model."""
    ours = {"attribution": Attribution("robustasr", ""), "installed": True, "version": __version__}
    return {"name": name, "description": name} | ours


class _Waking:
    """The search for wake words in one recording, with a stream for each model that is needed.

    Args:
        service: Has the models.
        names: The wake words that the client asked for, not yet checked. None or an empty list
            means all of them.
        rate: The sample rate of the client's audio, in Hz.
    """

    def __init__(self, service: Service, names: Any, rate: int) -> None:
        self.names, self.detected = names or service.words, False
        if not isinstance(self.names, list) or not all(n in service.words for n in self.names):
            raise InputError(f"no such wake word; there are: {listed(service.words, 20) or 'none'}")
        wanted = (each for each in service.wakers if set(each.words) & set(self.names))
        self.streams = [each.stream(rate) for each in wanted]

    def push(self, samples: np.ndarray) -> list[str]:
        words = [word.text for stream in self.streams for word in stream.push(samples)]
        return [word for word in words if word in self.names]

    def flush(self) -> list[str]:
        return [w.text for stream in self.streams for w in stream.flush() if w.text in self.names]


class _Sentence:
    """One utterance, which is gathered and then transcribed.

    Args:
        service: Has the models.
        request: The data of the client's `transcribe` message. Its `name` chooses the model.
            Without a name, the first model of its `language` is taken, or else the first of all.
        rate: The sample rate of the client's audio, in Hz.
    """

    def __init__(self, service: Service, request: dict[str, Any], rate: int) -> None:
        models, language = service.transcribers, str(request.get("language")).replace("_", "-")
        if name := request.get("name"):
            models = [each for each in models if each.name == name]
        if not models:
            names = listed([each.name for each in service.transcribers], 20)
            raise InputError(f"no such model of sentences; there are: {names or 'none'}")
        spoken = language.partition("-")[0]
        self.model = max(models, key=lambda each: each.language.partition("-")[0] == spoken)
        self.resampler = Resampler(rate, self.model.sample_rate)
        self.samples_left = MAX_SENTENCE_SECONDS * rate
        """How many more samples, at the client's rate, the utterance may have."""
        self.samples = bytearray()
        """The resampled audio, as float32 bytes. A list of arrays would take far more memory if a
        client sent tiny pieces."""

    def push(self, samples: np.ndarray) -> None:
        self.samples_left -= len(samples)
        if self.samples_left < 0:
            raise InputError(f"a sentence may last {MAX_SENTENCE_SECONDS} s at most")
        self.samples += self.resampler.push(samples).tobytes()

    def transcript(self) -> str:
        self.samples += self.resampler.finish(np.zeros(0, np.float32)).tobytes()
        samples = np.frombuffer(self.samples, np.float32)
        most = MAX_SENTENCE_SECONDS * self.model.sample_rate  # Resampling may round up.
        return self.model.transcribe(samples[:most]) if len(samples) else ""


class Conversation:
    """The state of one connection, which turns the client's messages into answers.

    A request, `detect` or `transcribe`, applies to every recording until the next request.
    """

    def __init__(self, service: Service) -> None:
        self.service = service
        self.request = Event("detect" if service.wakers else "transcribe")
        """The client's latest request. Until there is one, wake words are sought if any are
        served."""
        self._reset()

    def _reset(self) -> None:
        """Forget the current recording, but not the request."""
        self.task: _Waking | _Sentence | None = None
        """The work on the current recording, which begins with its first chunk of audio."""
        self.decoder: PcmDecoder | None = None
        self.received = 0
        """How many samples of the current recording have arrived."""
        self.timestamp = 0
        """The time of the latest chunk in milliseconds: the client's own, or else counted here."""
        self.magnitudes = np.zeros(2)
        """The sum of the absolute 8-bit samples so far, if read as unsigned and as signed."""

    def is_slow(self, event: Event) -> bool:
        """Whether answering means decoding a sentence, which must not hold up any wake words."""
        return event.type == "audio-stop" and isinstance(self.task, _Sentence)

    def answer(self, event: Event) -> list[Event]:
        """Handle one message from the client, and return the messages to send back.

        Messages of unknown types are ignored, as the protocol asks.
        """
        if event.type in ("detect", "transcribe", "audio-start"):
            self.request = self.request if event.type == "audio-start" else event
            self._reset()
        if event.type == "audio-chunk":
            return self._chunk(event)
        return self._stop() if event.type == "audio-stop" else []

    def _chunk(self, event: Event) -> list[Event]:
        """Take an `audio-chunk` message, and return a detection for each settled wake word."""
        form, data = _format(event.data), self.request.data
        if self.decoder is None:
            self.decoder = PcmDecoder(form)
            if self.request.type == "detect":
                self.task = _Waking(self.service, data.get("names"), form.rate)
            else:
                self.task = _Sentence(self.service, data, form.rate)
        if form != self.decoder.form:
            raise InputError("the format of the audio has changed; send audio-start first")
        samples = self.decoder(self._unsigned(event.payload or b"", form))
        if len(samples) > MAX_CHUNK_SECONDS * form.rate:
            raise InputError(f"one message may hold {MAX_CHUNK_SECONDS} s of audio at most")
        given = event.data.get("timestamp")
        self.timestamp = given if isinstance(given, int) else 1000 * self.received // form.rate
        self.received += len(samples)
        assert self.task is not None
        return self._detections(self.task.push(samples) or [])

    def _unsigned(self, audio: bytes, form: PcmFormat) -> bytes:
        """Convert 8-bit audio to unsigned samples if it seems signed. Wider samples are unchanged.

        Clients send 8-bit samples in either form. Sound lies mostly near zero, so the right reading
        is the one that has given the smaller magnitudes so far. Flipping the top bit converts.
        """
        if form.width > 1:
            return audio
        values = np.frombuffer(audio, np.uint8)
        self.magnitudes += [abs(each.astype(int) - 128).sum() for each in (values, values ^ 128)]
        return (values ^ 128).tobytes() if self.magnitudes.argmin() else audio

    def _detections(self, words: list[str]) -> list[Event]:
        """Make a message for each wake word, and note whether the recording has had any."""
        if isinstance(self.task, _Waking):
            self.task.detected |= bool(words)
        return [Detection(word, self.timestamp).event() for word in words]

    def _stop(self) -> list[Event]:
        """End the recording, and return its transcript, its last detections or `not-detected`."""
        if self.request.type == "transcribe":
            text = self.task.transcript() if isinstance(self.task, _Sentence) else ""
            answers = [Transcript(text).event()]
        elif isinstance(self.task, _Waking):
            answers = self._detections(self.task.flush())
            if not self.task.detected:
                answers.append(NotDetected().event())
        else:
            answers = [NotDetected().event()]
        self._reset()
        return answers


def _format(data: dict[str, Any]) -> PcmFormat:
    """Read and check the audio format in the data of an `audio-chunk` message."""
    rate, channels, width = (data.get(name) for name in ("rate", "channels", "width"))
    if not (isinstance(rate, int) and isinstance(channels, int) and isinstance(width, int)):
        raise InputError("audio needs a rate, a width and channels, as whole numbers")
    check_rate("the audio", rate)
    if not (1 <= width <= 4 and 1 <= channels <= MAX_CHANNELS):
        raise InputError(f"audio may have a width of 1 to 4, and 1 to {MAX_CHANNELS} channels")
    return PcmFormat(rate, channels, width)
