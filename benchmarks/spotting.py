"""Wake words from five recordings: `commands` beside local-wake's embedding with subsequence DTW.

DATA holds the corpora and noises of docs/data.md. Both systems are timed on one thread.
The peer needs the extra `benchmark` and the system's PortAudio library.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

import librosa
import numpy as np
import soundfile
import torch
from common.strings import GAUGED
from common.voices import first_five
from lwake.features import extract_embedding_features

from robustasr import Recognizer, train
from robustasr._kernels import library
from robustasr.data import Utterance, load_corpus
from robustasr.data.clips import Clips
from robustasr.data.corpus import list_recordings
from robustasr.data.resampling import resample
from robustasr.evaluation import Condition, Score
from robustasr.evaluation.degradation import Degradation
from robustasr.evaluation.detection import Spot, false_alarms, spotting, without_words
from robustasr.evaluation.plots import plot_detection
from robustasr.evaluation.tables import detection_tables, markdown
from robustasr.frontend.word_span import find_word
from robustasr.recognizer import Word

RATE = 16000
"""The peer's rate. Both systems get the same samples, and ours resamples them."""
HOP, WINDOW = 0.08, 0.78


class LocalWake:
    """The cosine distance of subsequence DTW to each recording; the mean of the best three."""

    def __init__(self, items: list[Utterance], margin: float) -> None:
        self.templates: dict[str, list[np.ndarray]] = {}
        extra = round(margin * RATE)
        for item in items:
            waveform = item.read(RATE)
            start, end = find_word(waveform, RATE)
            word = torch.nn.functional.pad(waveform, (extra, extra))[start : end + 2 * extra]
            self.templates.setdefault(item.text, []).append(self.embed(word))

    @staticmethod
    def embed(waveform: torch.Tensor) -> np.ndarray:
        return extract_embedding_features(y=waveform.numpy())

    def __call__(self, blocks: Iterable[torch.Tensor]) -> list[Word]:
        # Silence at the ends lets a word that lies there be matched whole.
        features = self.embed(torch.nn.functional.pad(torch.cat(list(blocks)), (RATE // 2,) * 2))
        found = []
        for text, templates in self.templates.items():
            distances = np.sort([self.distances(each, features) for each in templates], 0)
            likeness = 1 - distances[:3].mean(0)
            while likeness[frame := int(likeness.argmax())] > -np.inf:
                found.append(Word(text, frame * HOP, frame * HOP + WINDOW, float(likeness[frame])))
                likeness[max(frame - 12, 0) : frame + 13] = -np.inf  # One alarm a second.
        return found

    @staticmethod
    def distances(template: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Of the best match that ends at each frame."""
        cost = 1 - librosa.util.normalize(template, norm=2).T @ librosa.util.normalize(
            features, norm=2
        )
        return librosa.sequence.dtw(C=cost, subseq=True, backtrack=False)[-1] / len(cost)


def speed(spot: Spot, pieces: Sequence[torch.Tensor]) -> float:
    """The seconds that it takes for an hour of audio."""
    spot([pieces[0]])  # Whatever is compiled or loaded on first use is not timed.
    started = time.perf_counter()
    for piece in pieces:
        spot([piece])
    return (time.perf_counter() - started) * 3600 * RATE / sum(map(len, pieces))


def long_recording(model: Recognizer, items: list[Utterance], hours: float) -> str:
    """Run the command on one file of the background, repeated as often as it takes."""
    with tempfile.TemporaryDirectory() as folder:
        audio, stored = Path(folder, "long.wav"), Path(folder, "model.safetensors")
        model.save(stored)
        waveforms = [item.read(8000).numpy() for item in items[::10]]
        with soundfile.SoundFile(audio, "w", 8000, 1) as file:
            while file.frames < hours * 3600 * 8000:
                file.write(np.concatenate(waveforms)[: round(hours * 3600 * 8000) - file.frames])
        started = time.perf_counter()
        output = subprocess.check_output([sys.executable, "-c", GAUGED, "spot", stored, audio])
        peak = int(output.split(b"VmHWM:")[1].split()[0]) / 1024
    return f"{hours:g} hours in one file: {time.perf_counter() - started:.0f} s, {peak:.0f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--validation", action="store_true")
    parser.add_argument("--margin", type=float, default=0.3, help="of the peer's templates, in s")
    parser.add_argument("--hours", type=float, help="instead, measure the memory of so long a file")
    parser.add_argument("--speed", action="store_true", help="stop after the timing")
    parser.add_argument("--out", type=Path, default=Path("results/spotting.png"))
    args = parser.parse_args()
    print(library.status())
    corpus = first_five(load_corpus(args.data / "wake-words"))
    model, clips = (
        train(corpus, "commands"),
        Clips(corpus.val if args.validation else corpus.test, RATE),
    )
    sources = ["speechocean/test.csv", "coffee-orders", "sounds"]
    sources = ["speechocean/train.csv"] if args.validation else sources
    background = without_words(list_recordings([args.data / s for s in sources]), model.words)
    if args.hours:
        print(long_recording(model, background, args.hours))
        return

    torch.set_num_threads(1)
    spotters = {
        "commands": lambda x: model.spot(resample(torch.cat(list(x)), RATE, 8000), threshold=0.0),
        "local-wake": LocalWake(corpus.train, args.margin),
    }
    files = [item.read(RATE) for item in background[::20]]
    for kind, pieces in (("short files", files), ("minutes", torch.cat(files).split(60 * RATE))):
        times = (f"{name} {speed(spot, pieces):.1f} s" for name, spot in spotters.items())
        print(f"An hour in {kind}: {', '.join(times)}", flush=True)
    if args.speed:
        return
    noise = "pink" if args.validation else str(args.data / "noise/street.ogg")
    texts, scores = [item.text for item in clips.utterances], []
    for name, spot in spotters.items():
        alarms = false_alarms(spot, model.words, background, RATE)
        # The peer has no default threshold, so it gets the lowest that allows one alarm an hour.
        bars = max(alarms.bar(word, 1) for word in model.words) + 1e-9
        threshold = model.system.decoding.threshold if name == "commands" else bars
        print(f"false alarms at {threshold:.3g}: {alarms.counts(threshold)}")
        for condition in (Condition(), Condition(noise, 10), Condition(noise, 0)):
            degrade = Degradation(condition, RATE).against_loudest()
            tests = ((degrade(clips[number], number), text) for number, text in enumerate(texts))
            found = spotting(spot, tests, alarms, threshold)
            scores.append(Score(name, condition, texts, [""] * len(texts), spotting=found))
    for caption, rows in detection_tables(scores):
        print(f"\n{caption}\n\n{markdown(rows)}")
    plot_detection(args.out, scores, "Wake words from five recordings of each")


if __name__ == "__main__":
    main()
