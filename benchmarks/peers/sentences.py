"""Time one listener on some orders, in a new process: sentences.py LISTENER MODEL RECORDINGS"""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

Hear = Callable[[np.ndarray], object]


def pytorch(model: str) -> Hear:
    from robustasr import Recognizer
    from robustasr.recognizer.decoders import Task

    recognizer = Recognizer.load(model)
    recognizer.decoder(Task.WORD)  # Loads the network.
    return recognizer.recognize


def runtime(model: str) -> Hear:
    from robustasr._runtime import Listener

    return Listener(model).recognize


def faster_whisper(model: str) -> Hear:
    """Greedy and without times, which is its fastest. It gives free text, and no slots."""
    sys.modules["torch"] = sys.modules["transformers"] = None  # It would load them for nothing.
    from faster_whisper import WhisperModel

    network = WhisperModel(model, device="cpu", compute_type="int8", cpu_threads=1)
    options = {"language": "en", "beam_size": 1, "temperature": 0, "without_timestamps": True}
    return lambda samples: [*network.transcribe(samples, **options)[0]]


def main() -> None:
    name, model, recordings = sys.argv[1:]
    hear, ready = globals()[name](model), time.time()
    with np.load(recordings) as stored:
        first, *others = stored.files
        hear(stored[first])
        started = time.perf_counter()
        for key in others:
            hear(stored[key])
    seconds = (time.perf_counter() - started) / len(others)
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    print(json.dumps({"ready": ready, "seconds": seconds, "memory": peak}))


if __name__ == "__main__":
    main()
