"""Every part of the data folder, and where it comes from. docs/data.md has the credits."""

from collections.abc import Callable
from dataclasses import dataclass

from corpora import layouts
from corpora.encodings import Encoding, flac, opus, room, vorbis
from corpora.sources import Files, Source
from robustasr.data.download import FSDD_URL


@dataclass(frozen=True)
class Part:
    """A folder or a file that is built in one piece."""

    source: Source
    layout: Callable[[Files], layouts.Layout]
    encoding: Encoding = flac
    needs: tuple[str, ...] = ()
    """The parts that its manifests point into."""
    is_resampled: bool = False
    """Whether its source has another rate, so that a length depends on how a resampler rounds."""

    @property
    def is_exact(self) -> bool:
        """Whether its samples are the source's. Others depend on a resampler or a lossy encoder."""
        return self.encoding is flac


def _repository(name: str, commit: str) -> Source:
    return Source(f"{name.split('/')[1]}.zip", (f"https://github.com/{name}/archive/{commit}.zip",))


def _file(repository: str, commit: str, *paths: str, sha256: str | None = None) -> Source:
    urls = (f"https://raw.githubusercontent.com/{repository}/{commit}/{path}" for path in paths)
    return Source(paths[0].rpartition("/")[2], tuple(urls), sha256)


def _blanket(name: str, sha256: str) -> Part:
    commit, path = "775f2a767230a9681850d1b1e085be58656f1382", f"data/resources/sounds/{name}"
    return Part(_file("rafaelmardojai/blanket", commit, path, sha256=sha256), layouts.copied)


def _openair(name: str) -> Part:
    commit, path = "6ad21a43346af80ca43b39762f0634ee6226ffe5", f"Library/{name}"
    return Part(
        _file("andigamesandmusic/Reverb.js", commit, path), layouts.encoded, room, is_resampled=True
    )


_ORDERS = _repository("Picovoice/speech-to-intent-benchmark", "47b1ca6")

PARTS = {
    "fsdd": Part(Source("free-spoken-digit-dataset.zip", (FSDD_URL,)), layouts.fsdd),
    "arabic-digits": Part(
        # No commit is known to hold it all. The fingerprint pins every row and sample.
        _repository("abdulkaderghandoura/arabic-speech-commands-dataset", "master"),
        layouts.arabic_digits,
    ),
    "an4": Part(
        _repository("cmusphinx/an4", "b567d132f43304e70a2b2eca6077f22255311812"), layouts.an4
    ),
    "speech-commands": Part(
        Source(
            "speech_commands_test_set_v0.02.tar.gz",
            (
                "https://storage.googleapis.com/download.tensorflow.org/data/"
                "speech_commands_test_set_v0.02.tar.gz",
            ),
            "cc2a00c1147c2254e9be3fa0f779d8c17421dc349b86366567a8edfa9acd51df",
        ),
        layouts.speech_commands,
        opus(28),
    ),
    "wake-words": Part(
        _repository("Picovoice/wake-word-benchmark", "84919190fb1891bf0936dcb577d9268e467f876f"),
        layouts.wake_words,
        opus(24),
    ),
    "speechocean": Part(
        _repository("jimbozhang/speechocean762", "613968e3b0b789fc33936fb5eba1973176ba7d11"),
        layouts.speechocean,
        opus(16),
    ),
    "coffee-orders": Part(_ORDERS, layouts.coffee_orders, opus(16)),
    "coffee-slots": Part(_ORDERS, layouts.coffee_slots, needs=("coffee-orders",)),
    "timit-sample": Part(
        _file(
            "nltk/nltk_data",
            "5f09e470fe339e1a119dd174ca284129a3c7a5bb",
            "packages/corpora/timit.zip",
            sha256="666c6650fb054001e2e1d9aa9b1889fc46629a0081ced7049686c2a598326668",
        ),
        layouts.timit_sample,
    ),
    "sounds": Part(
        _repository("karolpiczak/ESC-10", "553c8f1743b9dba6b282e1323c3ca8fa76923448"),
        layouts.sounds,
        opus(24),
        is_resampled=True,
    ),
    "noise/cafe.ogg": _blanket(
        "coffee-shop.ogg", "397b5d95f06df69ba2989147cf9c37a417b2dc5950c1a16fbe6be6fa372d25ef"
    ),
    "noise/street.ogg": _blanket(
        "city.ogg", "3e9a574a0d93f75872e0f37304c622e6cb76b28714deb1a50af666293105ae75"
    ),
    "noise/train.ogg": _blanket(
        "train.ogg", "b749ecf8f04842075c061e2f5572c85b2827d9ecc0670476f3339a9288bb4d71"
    ),
    "noise/kitchen.flac": Part(_ORDERS, layouts.kitchen),
    "noise/music.opus": Part(
        _file(
            "librosa/data",
            "450cdd8",
            "audio/Kevin_MacLeod_-_Vibe_Ace.ogg",
            sha256="6c23aed3dd5aa57f2b1652ecab68d15d9b82ad257f54e639eb2880ca09bc118a",
        ),
        layouts.encoded,
        opus(32),
        is_resampled=True,
    ),
    "noise/car-driving.mp3": Part(
        _file(
            "trynoice/android-app",
            "08b4939935b004ee417b8bda6cd8a51b1fbce95e",
            # Noice has two electric cars. The checksum, which is that of our copy, tells which.
            "app/src/main/assets/electric_car_0.mp3",
            "app/src/main/assets/electric_car_1.mp3",
            sha256="0684d540946e35d12df9a25b107818c16a741fb59b39b788a0be5b9fe55e7d00",
        ),
        layouts.copied,
    ),
    "noise/car-engine.ogg": Part(
        Source("car-engine.wav", (), page="https://freesound.org/s/275402"),
        layouts.encoded,
        vorbis,
        is_resampled=True,
    ),
    "rooms/living-room.wav": _openair("DomesticLivingRoom.wav"),
    "rooms/basement.wav": _openair("Basement.wav"),
    "rooms/seminar-room.wav": Part(
        _file(
            "spatialaudio/communication-acoustics-exercises",
            "783ac9154fb90621d6dceafa99800bd1047b8466",
            "data/rir_clap.wav",
        ),
        layouts.copied,
    ),
}
