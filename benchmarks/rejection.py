"""Train on all but two words, and measure how well those two and pure noise are refused."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from robustasr import Recognizer, train
from robustasr.data import Noise, load_corpus
from robustasr.data.clips import Clips
from robustasr.evaluation import Condition
from robustasr.evaluation.conditions import Degradation
from robustasr.evaluation.plots import panels
from robustasr.evaluation.tables import markdown


def confidences(model: Recognizer, waveforms: list[torch.Tensor]) -> np.ndarray:
    return np.array([model.recognize(waveform)[0].confidence for waveform in waveforms])


def detection_curve(
    true: np.ndarray, impostors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each threshold, and the percentages of true words refused and impostors accepted at it."""
    thresholds = np.unique(np.r_[true, impostors, 2])
    refused, accepted = true < thresholds[:, None], impostors >= thresholds[:, None]
    return thresholds, 100 * refused.mean(1), 100 * accepted.mean(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", nargs="?", default="fsdd")
    parser.add_argument("--system", default="robust")
    parser.add_argument(
        "--noise", nargs="+", default=[], help="recordings, beside white, pink and car"
    )
    parser.add_argument("--out", type=Path, default=Path("results/rejection.png"))
    parser.add_argument("--validation", action="store_true")
    args = parser.parse_args()
    corpus = load_corpus(args.corpus)
    corpus = corpus.for_validation() if args.validation else corpus
    held = sorted({item.text for item in corpus.train})[-2:]
    model = train(
        replace(corpus, train=[u for u in corpus.train if u.text not in held]), args.system
    )
    rate, generator = model.sample_rate, torch.Generator().manual_seed(0)

    def words(known: bool, condition: Condition) -> np.ndarray:
        clips = Clips([u for u in corpus.test if (u.text not in held) == known], rate)
        degrade = Degradation(condition, rate)
        return confidences(model, [degrade(clips[n], n) for n in range(len(clips))])

    groups = {
        "true words, clean": words(True, Condition()),
        "true words, white noise at 0 dB": words(True, Condition("white", 0)),
        f"other words ({', '.join(held)})": words(False, Condition()),
        "digital silence": confidences(model, [torch.zeros(rate)]),
    }
    for noise in (Noise(source, rate) for source in ("white", "pink", "car", *args.noise)):
        groups[f"noise: {noise.name}"] = confidences(
            model, [0.05 * noise.draw(3 * rate // 2, generator) for _ in range(20)]
        )
    threshold = model.system.decoding.threshold
    rows = [["recordings", "count", f"refused at {threshold}"]]
    print(
        markdown(
            rows + [[k, len(v), f"{100 * (v < threshold).mean():.1f} %"] for k, v in groups.items()]
        )
    )

    true, _, others, *rest = groups.values()
    impostors = {
        "other words": others,
        "pure noise": np.concatenate(rest),
        "both": np.concatenate([others, *rest]),
    }
    with panels(args.out, 1, f"Detection of clean true words: {corpus.title}") as (axes,):
        for name, scores in impostors.items():
            thresholds, refused, accepted = detection_curve(true, scores)
            point = np.abs(refused - accepted).argmin()
            equal = (refused[point] + accepted[point]) / 2
            print(
                f"{name}: equal error rate {equal:.1f} % at a threshold of {thresholds[point]:.2f}"
            )
            axes.plot(accepted, refused, label=f"{name}: equal error rate {equal:.1f} %")
        axes.set(
            xlabel="impostors accepted (%)",
            ylabel="true words refused (%)",
            xlim=(-1, 60),
            ylim=(-1, 60),
        )
        axes.grid(alpha=0.3)
        axes.legend()


if __name__ == "__main__":
    main()
