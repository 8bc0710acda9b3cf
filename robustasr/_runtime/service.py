"""What a client of the Wyoming protocol can ask for, and the answers. `server` carries them."""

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

MAX_SENTENCE_SECONDS, MAX_CHANNELS = 30, 64
MAX_CHUNK_SECONDS = 60
"""At a low rate, one message could otherwise keep a thread from the other clients for seconds."""


class Waker(NamedTuple):
    """A model of wake words."""

    words: Sequence[str]
    stream: Callable[[int], BaseStream]
    """A new one, at a sample rate."""


class SentenceModel(NamedTuple):
    """A model of sentences."""

    name: str
    language: str
    sample_rate: int
    transcribe: Callable[[np.ndarray], str]


class Service:
    """The models on offer. Each wake word is one to a client, and has its text for a name."""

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
            asr=[AsrProgram(**_about("robustasr"), models=asr)] * bool(asr),
            wake=[WakeProgram(**_about("robustasr"), models=wake)] * bool(wake),
        ).event()


def _about(name: str) -> dict[str, Any]:
    ours = {"attribution": Attribution("robustasr", ""), "installed": True, "version": __version__}
    return {"name": name, "description": name} | ours


class _Waking:
    """One stream in which wake words are sought."""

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
    """One utterance, which is gathered and then transcribed."""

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
        self.room = MAX_SENTENCE_SECONDS * rate
        self.samples = bytearray()  # Unlike a list of pieces, it is small however small they are.

    def push(self, samples: np.ndarray) -> None:
        self.room -= len(samples)
        if self.room < 0:
            raise InputError(f"a sentence may last {MAX_SENTENCE_SECONDS} s at most")
        self.samples += self.resampler.push(samples).tobytes()

    def transcript(self) -> str:
        self.samples += self.resampler.finish(np.zeros(0, np.float32)).tobytes()
        samples = np.frombuffer(self.samples, np.float32)
        most = MAX_SENTENCE_SECONDS * self.model.sample_rate  # Resampling may round up.
        return self.model.transcribe(samples[:most]) if len(samples) else ""


class Conversation:
    """The state of one connection. A request holds for each recording until the next request."""

    def __init__(self, service: Service) -> None:
        self.service = service
        self.request = Event("detect" if service.wakers else "transcribe")
        self._reset()

    def _reset(self) -> None:
        self.task: _Waking | _Sentence | None = None
        self.decoder: PcmDecoder | None = None
        self.heard, self.timestamp, self.spread = 0, 0, np.zeros(2)

    def is_slow(self, event: Event) -> bool:
        """Whether the answer needs a sentence decoded, which wake words must not wait for."""
        return event.type == "audio-stop" and isinstance(self.task, _Sentence)

    def answer(self, event: Event) -> list[Event]:
        """What to send back. Events of other kinds are passed over, as the protocol asks."""
        if event.type in ("detect", "transcribe", "audio-start"):
            self.request = self.request if event.type == "audio-start" else event
            self._reset()
        if event.type == "audio-chunk":
            return self._chunk(event)
        return self._stop() if event.type == "audio-stop" else []

    def _chunk(self, event: Event) -> list[Event]:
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
        self.timestamp = given if isinstance(given, int) else 1000 * self.heard // form.rate
        self.heard += len(samples)
        assert self.task is not None
        return self._detections(self.task.push(samples) or [])

    def _unsigned(self, audio: bytes, form: PcmFormat) -> bytes:
        """Clients send single bytes with a sign or without. Sound lies near its zero."""
        if form.width > 1:
            return audio
        values = np.frombuffer(audio, np.uint8)
        self.spread += [abs(each.astype(int) - 128).sum() for each in (values, values ^ 128)]
        return (values ^ 128).tobytes() if self.spread.argmin() else audio

    def _detections(self, words: list[str]) -> list[Event]:
        if isinstance(self.task, _Waking):
            self.task.detected |= bool(words)
        return [Detection(word, self.timestamp).event() for word in words]

    def _stop(self) -> list[Event]:
        if self.request.type == "transcribe":
            text = self.task.transcript() if isinstance(self.task, _Sentence) else ""
            answers = [Transcript(text).event()]
        elif isinstance(self.task, _Waking):
            answers = self._detections(self.task.flush())
            answers += [NotDetected().event()] * (not self.task.detected)
        else:
            answers = [NotDetected().event()]
        self._reset()
        return answers


def _format(data: dict[str, Any]) -> PcmFormat:
    rate, channels, width = (data.get(name) for name in ("rate", "channels", "width"))
    if not (isinstance(rate, int) and isinstance(channels, int) and isinstance(width, int)):
        raise InputError("audio needs a rate, a width and channels, as whole numbers")
    check_rate("the audio", rate)
    if not (1 <= width <= 4 and 1 <= channels <= MAX_CHANNELS):
        raise InputError(f"audio may have a width of 1 to 4, and 1 to {MAX_CHANNELS} channels")
    return PcmFormat(rate, channels, width)
