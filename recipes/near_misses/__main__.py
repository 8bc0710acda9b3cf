"""What `whisper` makes of sentences that are nearly commands: python -m recipes.near_misses DATA

The speech is synthetic. DATA is the folder of docs/data.md, which has the noise. A command counts
only if its text is right, and a near miss counts whatever command it is taken for.
"""

import argparse
import tempfile
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from pathlib import Path

from torch import Generator, Tensor

from recipes.near_misses.sentences import spoken
from robustasr import train
from robustasr._runtime import Listener, Result
from robustasr.data import Noise, mix
from robustasr.evaluation.intervals import Share
from robustasr.language import Grammar
from robustasr.synthesis.takes import RATE

ROWS = {
    "said": "commands, accepted and right",
    "hesitant": "commands after a hesitation, accepted and right",
    **dict.fromkeys(("negation", "question", "around"), "other words around a command, accepted"),
    "unlisted": "an unlisted word or number, accepted",
    "too_many": "a code with a digit too many, accepted",
}
"""The row of the table for each kind of sentence."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--part", choices=("fit", "test"), default="test")
    parser.add_argument("--rounds", type=int, default=14, help="of 15 sentences for each grammar")
    parser.add_argument("--checkpoint", default="openai/whisper-base")
    parser.add_argument("--snr", type=float, help="add the noise `kitchen` at so many decibels")
    parser.add_argument("--exported", action="store_true", help="hear with the runtime")
    args = parser.parse_args()
    noise = None if args.snr is None else Noise(next(args.data.glob("noise/kitchen.*")), RATE)

    @cache
    def hearer(grammar: Grammar) -> Callable[[Tensor], Result]:
        model = train(system="whisper", grammar=grammar, checkpoint=args.checkpoint)
        if not args.exported:
            return lambda samples: model.recognize(samples)[0]
        with tempfile.TemporaryDirectory() as folder:
            model.export(path := Path(folder, "model.onnx"))
            listener = Listener(path)
        return lambda samples: listener.recognize(samples.numpy())

    outcomes = defaultdict[str, list[bool]](list)
    for number, each in enumerate(spoken(args.part, args.rounds)):
        heard = mix(each.samples, RATE, Generator().manual_seed(number), noise, args.snr, 0.25)
        result = hearer(each.grammar)(heard)
        if each.kind in ("said", "hesitant"):
            is_right = result.text.lower() == each.command.lower()
            outcomes[ROWS[each.kind]].append(is_right)
            outcomes["commands, accepted and wrong"].append(bool(result.text) and not is_right)
        else:
            outcomes[ROWS[each.kind]].append(bool(result.text))
    print(f"| {'clean' if noise is None else f'kitchen at {args.snr:g} dB'} | percent | count |")
    for row, own in outcomes.items():
        print(f"| {row} | {Share.of(own)} | {len(own)} |")


if __name__ == "__main__":
    main()
