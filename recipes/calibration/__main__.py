"""Fit the regressions behind the confidences: python -m recipes.calibration DATA

DATA is the folder of docs/data.md. No test part is read. On two cores each of the parts
takes 10 to 20 minutes, and the weights of those that are left out stay as they are.
"""

import argparse
import json
import pickle
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from recipes.calibration import refusal_trials, verifier_trials, whisper_trials
from recipes.calibration.command_trials import TYPED, VOCABULARIES, Trial, trial
from recipes.calibration.gates import Case, Gates, fit_gates, log1p, minimize
from robustasr._runtime.calibrator import Calibrator, log_odds
from robustasr.recognizer.calibration import COMMON, regressions, weights_in
from robustasr.systems.commands import embedded
from robustasr.systems.commands.embedded import TERMS, Matcher, match_measures
from robustasr.systems.commands.model import fuse
from robustasr.systems.whisper import model as whisper
from robustasr.systems.words import model as words

WORDS_AN_HOUR = 20
"""How often each word is expected in an hour of talk. It sets the odds when spotting."""
_SOUNDS = {"knock": 1.5, "noise": 2.5, "sound": 0.5}
_SENTENCE = {"right": 6, "half": 2, "longer": 0.5, "talk": 1.2, "sound": 1.5, "wrong": 0.2}
_HMMS = "misfit loud_pause own_llr voiced_llr pace"
GATES = {
    "robust word": Gates(
        ["robust"],
        "word",
        4,
        [
            *log1p(f"{_HMMS} capped_snr peak_llr peak_misfit sentence_llr voicing"),
            *log1p("mean_rise pause_share"),
            "posterior",
        ],
        {"right": 8, **_SOUNDS, "talk": 0.2, "other word": 0.1, "wrong": 0.3},
        ["faintly audible"],  # At 0 dB in broad-band noise, a word may rise by only 4 dB.
    ),
    "robust sentence": Gates(
        ["robust", "phones"],
        "sentence",
        3,
        log1p(f"{_HMMS} peak_misfit sentence_gop pause_gop peak_llr mean_snr sentence_snr")
        + log1p("frames loud_frames count"),
        _SENTENCE | {"sound": 2.5, "talk": 1.5},
    ),
    "commands sentence": Gates(
        ["commands"],
        "sentence",
        3,
        [*log1p(f"{_HMMS} sentence_misfit pause_gop pause_share loud_frames"), "match_odds"],
        _SENTENCE | {"right": 10, "half": 3, "longer": 0.3},
    ),
    # Any new kind gets these, so none of them depends on the scale of its scores.
    "sentence": Gates(
        ["mfcc", "osalpc", "schmm", "dhmm", "neural"],
        "sentence",
        2,
        log1p("misfit sentence_misfit loud_pause capped_snr sentence_snr frames count words"),
        _SENTENCE,
    ),
    "whisper sentence": Gates(
        ["whisper"],
        "sentence",
        1,
        [
            *log1p("gop sentence_surprise sentence_llr no_speech frames loud_after shortfall"),
            *("log1p end_gop*differs", "llr"),
        ],
        {"right": 6, "right order": 9, "right after hesitating": 0.1, "wrong": 0.4}
        | {"half": 3, "talk": 2, "sound": 4, "longer": 1, "other word": 1}
        | {"around": 3, "unlisted": 1.5},
        ["audible", "share"],
        [
            ["log1p ratio*sure_here", "log1p surprise*sure_here", "other_number", "log1p count"],
            ["log1p surprise*log1p extra", "inserted", "log1p ratio", "log1p changed"],
        ],
    ),
    "verified word": Gates(
        ["verifier"],
        "verified",
        1,
        ["logit spotter", "log1p gop", "llr"],
        {"right": 1, "right within a sentence": 0.3, "talk": 6, "near miss": 0.25, "rhyme": 0.2},
        [],
        [["log1p gop", "llr"]],  # However sure the spotter is, Whisper must hear the phrase too.
    ),
}
"""The terms were chosen one at a time, each for how far it lowered the loss on these trials."""
GATES["whisper-tiny sentence"] = GATES["whisper sentence"]._replace(systems=["whisper-tiny"])


FILES = {
    "robust word": words.CALIBRATION,
    "robust sentence": words.CALIBRATION,
    "commands sentence": embedded.CALIBRATION,
    "sentence": COMMON,
    "verified word": embedded.CALIBRATION,
    "whisper sentence": whisper.CALIBRATION,
    "whisper-tiny sentence": whisper.CALIBRATION,
}
"""Where each of the `GATES` is kept."""


def logistic(groups: list[tuple[Tensor, bool, float]]) -> Tensor:
    """A regression on groups of rows, each with its truth and the total weight of its rows."""
    rows = torch.cat([group for group, *_ in groups]).double()
    truth = torch.cat(
        [torch.full((len(group),), float(true)) for group, true, _ in groups]
    ).double()
    weight = torch.cat([torch.ones(len(group)) * total / len(group) for group, _, total in groups])
    weight = weight / weight.mean()
    return minimize(
        lambda w: binary_cross_entropy_with_logits(rows @ w, truth, weight),
        torch.zeros(rows.shape[1]),
    )


def fit_trust(trials: list[Trial]) -> Tensor:
    """The weights under which the right words are the most probable."""
    sets = []
    for each in trials:
        known = each.labels >= 0
        gaps = torch.cat([heard.gaps for heard in each.heard])
        quality = torch.cat([heard.quality for heard in each.heard])
        sets.append((gaps[known].double(), quality[known].double(), each.labels[known]))

    def loss(trust: Tensor) -> Tensor:
        losses = [cross_entropy(fuse(g, c, trust), y, reduction="sum") for g, c, y in sets]
        return torch.stack(losses).sum() / 1000

    return minimize(loss, torch.tensor([3.4, 0, 0, 0, 0, 0, -1.5, 0, 0, 0, 0, 0]))


def fit_presence(trials: list[Trial], trust: Tensor) -> Tensor:
    groups = []
    for each in trials:
        each.commands.embedded.trust.copy_(trust)
        with torch.no_grad():
            scored_items = [g for both in each.heard for g in each.commands.weigh(both)]
        terms = [
            [log_odds({term: 1}, g.measures) for term in TERMS["presence"]] for g in scored_items
        ]
        is_right = torch.stack([item.scores.argmax() for item in scored_items]) == each.labels
        rows = torch.tensor(terms)
        groups += [(rows[is_right], True, 1.0), (rows[each.labels < 0], False, 1.0)]
    return logistic(groups)


def _regressors(match: Tensor, traits: Tensor) -> Tensor:
    measures = match_measures(match, traits)
    terms = (log_odds({term: 1}, measures) * torch.ones_like(match) for term in TERMS["spotting"])
    return torch.stack(list(terms), -1)


def fit_spotting(trials: list[Trial]) -> Tensor:
    """Each word against every sentence of an hour's talk, and 30 other words and sounds."""
    groups = []
    for each in trials:
        words = each.talk.shape[1]
        traits = Matcher(each.commands.embedded).traits.detach()[:words]
        in_pool, talk = _regressors(each.streamed, traits), _regressors(each.talk, traits)
        known = each.labels >= 0
        # The odds are those of a word that can be heard: in the loudest noise, many cannot.
        known &= torch.tensor([condition != "loud" for condition in each.conditions])
        groups += [
            (in_pool[known, each.labels[known]], True, WORDS_AN_HOUR * words**0.5),
            (talk.flatten(0, 1), False, len(talk) / each.talk_hours * words**0.5),
            (in_pool[each.labels < 0].flatten(0, 1), False, 30 * words**0.5),
        ]
    return logistic(groups)


def fit_commands(trials: list[Trial]) -> dict[str, list[float]]:
    trust = fit_trust(trials)
    fitted = {
        "trust": trust,
        "presence": fit_presence(trials, trust),
        "spotting": fit_spotting(trials),
    }
    return {name: [round(x, 3) for x in weights.tolist()] for name, weights in fitted.items()}


def fit_refusal(trials: list[tuple[str, dict[str, list[Case]]]]) -> None:
    """Refit the gates for which there are trials, each given with its system."""
    for name, (systems, use, count, terms, shares, fixed, own_terms) in GATES.items():
        if not (cases := [c for system, own in trials if system in systems for c in own[use]]):
            continue
        known = regressions(*fixed, file=FILES[name])
        gates = fit_gates(cases, terms, shares, known, count, own_terms)
        write(FILES[name], {name: gates})
        calibrator = Calibrator([*gates, *known])
        for truth in sorted({case.truth for case in cases}):
            least = [
                min(map(calibrator.confidence, c.words), default=0)
                for c in cases
                if c.truth == truth
            ]
            print(f"{name}: accepts {sum(x >= 0.5 for x in least)} of {len(least)} {truth}")


def kept_trial(cache: Path, make: Callable[..., object], data: Path, *entry: object) -> Path:
    torch.set_num_threads(1)
    path = cache / ("-".join(map(str, (make.__name__, *entry))) + ".pickle")
    if not path.exists():
        path.write_bytes(pickle.dumps(make(data, *entry)))
    return path


def write(file: Path, changes: dict[str, list[Any]]) -> None:
    """Change some entries of a file of weights, which is JSON with a line for each regression."""
    weights, entries = weights_in(file), []
    weights.update(changes)  # Also for the models that this process goes on to make.
    for name, own in weights.items():
        lines = ",\n".join(f"    {json.dumps(regression)}" for regression in own)
        text = f"[\n{lines}\n  ]" if isinstance(own[0], dict) else json.dumps(own)
        entries.append(f'  "{name}": {text}')
    file.write_text("{\n" + ",\n".join(entries) + "\n}\n")


def main() -> None:
    recorded = [(name, *size) for name, own in VOCABULARIES.items() for size in own]
    typed = [(name, *size, True) for name, own in TYPED.items() for size in own]
    plans: dict[str, tuple[Callable[..., object], list[Any]]] = {
        "commands": (trial, recorded + typed),
        "refusal": (refusal_trials.refusal_trial, refusal_trials.PLAN),
        "verifier": (verifier_trials.verifier_trial, verifier_trials.PLAN),
    }
    for name in whisper_trials.CHECKPOINTS:
        plans[name] = whisper_trials.whisper_trial, [(name, *each) for each in whisper_trials.PLAN]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", nargs="+", choices=plans, default=list(plans))
    parser.add_argument("--systems", nargs="+", help="refit the refusal of only these")
    parser.add_argument(
        "--cache", type=Path, default=Path("runs/calibration"), help="trials found there are kept"
    )
    args = parser.parse_args()
    args.cache.mkdir(parents=True, exist_ok=True)
    for part in args.parts:
        make, plan = plans[part]
        if part == "refusal" and args.systems:
            plan = [entry for entry in plan if entry[0] in args.systems]
        with ProcessPoolExecutor(2) as pool:
            jobs = [pool.submit(kept_trial, args.cache, make, args.data, *entry) for entry in plan]
        trials = [pickle.loads(job.result().read_bytes()) for job in jobs]
        if part == "commands":
            write(embedded.CALIBRATION, fit_commands(trials))
        else:
            fit_refusal([(entry[0], own) for entry, own in zip(plan, trials, strict=True)])


if __name__ == "__main__":
    main()
