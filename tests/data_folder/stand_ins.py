"""Small files in the layouts of the public sources, and the data folder that they must give."""

import io
import json
import tarfile
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import soundfile

from corpora import layouts

SLOTS = "file,coffeeDrink,size,roast,numberOfShots,milkAmount,sugarAmount\n"
COMMANDS = "file,class,speaker\n"
WORDS = ("alexa", "computer", "jarvis", "smart mirror")


@cache
def sound(length, container="WAV", rate=16000, subtype=None):
    """Noise that its length tells from any other."""
    content, noise = io.BytesIO(), np.random.default_rng(length).integers(-9000, 9000, length)
    soundfile.write(content, noise.astype(np.int16), rate, subtype, format=container)
    return content.getvalue()


def opus(length):
    return sound(length, "OGG", subtype="OPUS")


def flac(length):
    return sound(length, "FLAC")


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.mkdir("top")
        for name, own in files.items():
            archive.writestr(f"top/{name}", own)
    return content.getvalue()


def tarred(files):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w:gz") as archive:
        for name, own in files.items():
            member = tarfile.TarInfo(f"./{name}")
            member.size = len(own)
            archive.addfile(member, io.BytesIO(own))
        link = tarfile.TarInfo("./go/00000000_nohash_0.wav")
        link.type, link.linkname = tarfile.SYMTYPE, "../../outside"
        archive.addfile(link)
    return content.getvalue()


ARABIC = {
    "train.csv": "file,class\r\ndataset/one/30_NO_01.wav,one\r\ndataset/up/30_NO_01.wav,up\r\n",
    "val.csv": "file,class\r\n",
    "test.csv": "file,class\r\ndataset/two/14_NO_01.wav,two\r\n",
    "dataset/one/30_NO_01.wav": sound(801),
    "dataset/up/30_NO_01.wav": sound(802),
    "dataset/two/14_NO_01.wav": sound(803),
}
AN4 = {
    "LICENSE": "Terms",
    "etc/an4.dic": "GO  G OW\n",
    "etc/an4_train.transcription": "<s> GO </s> (an253-fash-b)\n<s> YES </s> (an251-fash-b)\n",
    "etc/an4_test.transcription": "ERASE C (an407-fcaw-b)\n",
    "wav/an4_clstk/fash/an251-fash-b.wav": sound(801),
    "wav/an4_clstk/fash/an253-fash-b.wav": sound(802),
    "wav/an4test_clstk/fcaw/an407-fcaw-b.wav": sound(803),
}
LABELS = {
    f"{name}.wav": {"slots": {"coffeeDrink": name, "milkAmount": " milk"}} for name in "edcba"
}
SERVED = {
    "free-spoken-digit-dataset.zip": zipped(
        {"recordings/0_al_5.wav": sound(801, rate=8000), "README.md": ""}
    ),
    "arabic-speech-commands-dataset.zip": zipped(ARABIC),
    "an4.zip": zipped(AN4),
    "speech_commands_test_set_v0.02.tar.gz": tarred(
        {
            "go/022cd682_nohash_0.wav": sound(801),
            "yes/022cd682_nohash_0.wav": sound(802),
            "yes/0bac8a71_nohash_0.wav": sound(803),
            "yes/0cb74144_nohash_1.wav": sound(804),
            "_unknown_/bed_0c540988_nohash_0.wav.wav": sound(805),
            "_unknown_/bed_0cb74144_nohash_2.wav.wav": sound(806),
            "_silence_/1024.wav": sound(807),
        }
    ),
    "wake-word-benchmark.zip": zipped(
        {"audio/alexa/0.flac": flac(900)[:-200], "audio/snowboy/a.wav": sound(900)}
        | {f"audio/alexa/{name}.flac": flac(801 + n) for n, name in enumerate((1, 10, 2, 3))}
        | {f"audio/{word}/{n}.wav": sound(801 + n) for word in WORDS[1:] for n in range(4)}
    ),
    "speechocean762.zip": zipped(
        {"resource/lexicon.txt": "A\tAH0\n"}
        | {
            name: content
            for split, n in (("train", 1), ("test", 3))
            for name, content in {
                f"{split}/wav.scp": f"0{n}1\tWAVE/SPEAKER0{n}/0{n}1.WAV\n",
                f"{split}/text": f"0{n}1\tIT'S A BEAR\n",
                f"{split}/utt2spk": f"0{n}1 0{n}\n",
                f"{split}/spk2age": f"0{n}\t{n + 5}\n",
                f"WAVE/SPEAKER0{n}/0{n}1.WAV": sound(800 + n),
            }.items()
        }
    ),
    "speech-to-intent-benchmark.zip": zipped(
        {
            "data/label/label.json": json.dumps(
                LABELS | {"a0-without-a-recording.wav": {"slots": {}}}
            ),
            "data/noise/kitchen.wav": sound(900),
        }
        | {f"data/speech/clean/{name}.wav": sound(801 + n) for n, name in enumerate("abcde")}
    ),
    "timit.zip": zipped(
        {
            f"{speaker}/sa1.{kind}": content
            for speaker in ("dr1-fvmh0", "dr5-ftlg0")
            for kind, content in (("wav", sound(801, "NIST")), ("wrd", "0 9 she\n9 20 had\n"))
        }
    ),
    "ESC-10.zip": zipped(
        {f"001 - Dog bark/{fold}-100032-A.ogg": sound(4410, "OGG", 44100) for fold in (2, 3)}
    ),
    "coffee-shop.ogg": sound(801, "OGG"),
    "city.ogg": sound(802, "OGG"),
    "train.ogg": sound(803, "OGG"),
    "Kevin_MacLeod_-_Vibe_Ace.ogg": sound(2205, "OGG", 22050),
    "electric_car_0.mp3": sound(4410, "MP3", 44100),
    "DomesticLivingRoom.wav": sound(2400, rate=48000),
    "Basement.wav": sound(4410, rate=44100),
    "rir_clap.wav": sound(801, rate=44100),
}
"""By the name of the download."""
EXPECTED = {
    "fsdd/recordings/0_al_5.wav": sound(801, rate=8000),
    "arabic-digits/train.csv": COMMANDS + "dataset/one/30_NO_01.flac,one,30\n",
    "arabic-digits/val.csv": COMMANDS,
    "arabic-digits/test.csv": COMMANDS + "dataset/two/14_NO_01.flac,two,14\n",
    "arabic-digits/dataset/one/30_NO_01.flac": flac(801),
    "arabic-digits/dataset/two/14_NO_01.flac": flac(803),
    "an4/LICENSE": "Terms",
    "an4/an4.dic": "GO  G OW\n",
    "an4/train.csv": "file,text,speaker\naudio/an4_clstk/fash/an251-fash-b.flac,YES,fash\n"
    "audio/an4_clstk/fash/an253-fash-b.flac,GO,fash\n",
    "an4/test.csv": "file,text,speaker\naudio/an4test_clstk/fcaw/an407-fcaw-b.flac,ERASE C,fcaw\n",
    "an4/audio/an4_clstk/fash/an251-fash-b.flac": flac(801),
    "an4/audio/an4_clstk/fash/an253-fash-b.flac": flac(802),
    "an4/audio/an4test_clstk/fcaw/an407-fcaw-b.flac": flac(803),
    "speech-commands/train.csv": COMMANDS
    + "yes/022cd682_nohash_0.opus,yes,022cd682\ngo/022cd682_nohash_0.opus,go,022cd682\n",
    "speech-commands/val.csv": COMMANDS + "yes/0bac8a71_nohash_0.opus,yes,0bac8a71\n",
    "speech-commands/test.csv": COMMANDS + "yes/0cb74144_nohash_1.opus,yes,0cb74144\n",
    "speech-commands/other/val.csv": COMMANDS + "bed_0c540988_nohash_0.opus,bed,0c540988\n",
    "speech-commands/other/test.csv": COMMANDS + "bed_0cb74144_nohash_2.opus,bed,0cb74144\n",
    "speech-commands/go/022cd682_nohash_0.opus": opus(801),
    "speech-commands/yes/022cd682_nohash_0.opus": opus(802),
    "speech-commands/yes/0bac8a71_nohash_0.opus": opus(803),
    "speech-commands/yes/0cb74144_nohash_1.opus": opus(804),
    "speech-commands/other/bed_0c540988_nohash_0.opus": opus(805),
    "speech-commands/other/bed_0cb74144_nohash_2.opus": opus(806),
    **{f"wake-words/{word}/00{n}.opus": opus(801 + n) for word in WORDS for n in range(3)},
    **{
        f"wake-words/{split}.csv": "file,class\n" + "".join(f"{w}/00{n}.opus,{w}\n" for w in WORDS)
        for n, split in enumerate(("train", "val", "test"))
    },
    "speechocean/lexicon.txt": "A\tAH0\n",
    "speechocean/train.csv": "file,text,speaker,age\ntrain/011.opus,IT'S A BEAR,01,6\n",
    "speechocean/test.csv": "file,text,speaker,age\ntest/031.opus,IT'S A BEAR,03,8\n",
    "speechocean/train/011.opus": opus(801),
    "speechocean/test/031.opus": opus(803),
    **{f"coffee-orders/00{n}.opus": opus(801 + n) for n in range(5)},
    **{
        f"coffee-slots/{split}.csv": SLOTS
        + "".join(f"../coffee-orders/00{n}.opus,{'abcde'[n]},,,,milk,\n" for n in numbers)
        for split, numbers in (("val", (0, 4)), ("test", (1, 2, 3)))
    },
    "coffee-slots/orders.gram": Path(layouts.__file__).with_name("orders.gram").read_text(),
    "timit-sample/sentences.csv": "file,text,speaker\ndr1-fvmh0-sa1.flac,she had,dr1-fvmh0\n",
    "timit-sample/dr1-fvmh0-sa1.wrd": "0 9 she\n9 20 had\n",
    "timit-sample/dr1-fvmh0-sa1.flac": flac(801),
    "sounds/dog-bark-2-100032-A.opus": opus(1600),
    "noise/cafe.ogg": sound(801, "OGG"),
    "noise/street.ogg": sound(802, "OGG"),
    "noise/train.ogg": sound(803, "OGG"),
    "noise/kitchen.flac": flac(900),
    "noise/music.opus": opus(1600),
    "noise/car-driving.mp3": sound(4410, "MP3", 44100),
    "noise/car-engine.ogg": sound(4800, "OGG", 48000),
    "rooms/living-room.wav": sound(800, subtype="PCM_24"),
    "rooms/basement.wav": sound(1600, subtype="PCM_24"),
    "rooms/seminar-room.wav": sound(801, rate=44100),
}
"""The folder that they must give. Lossy and resampled files need only be as long as these."""


def files_in(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}
