"""Whether explicit durations help the word models of `robust` in strings, on validation data.

Both rows search the same loop of words exactly, and each gets its best insertion penalty.
"""

import argparse
from itertools import groupby, islice

import jiwer
import torch
from common.strings import RATE, String, strings
from torch import Tensor

from robustasr import Recognizer, train
from robustasr._batching import pad_batch
from robustasr.data import load_corpus
from robustasr.data.clips import Clips
from robustasr.decoding.networks import word_loop
from robustasr.evaluation import Condition
from robustasr.evaluation.degradation import Degradation
from robustasr.evaluation.tables import markdown
from robustasr.functional import semi_markov_viterbi, viterbi
from robustasr.hmm.conversions import to_matrix
from robustasr.hmm.transitions import Banded

LONGEST, PENALTIES = 30, (0, 3, 6, 12, 24)


def scores_of(model: Recognizer, tests: list[String], condition: Condition) -> tuple[Tensor, ...]:
    degrade, acoustic = Degradation(condition, RATE), model.acoustic_model
    return pad_batch([acoustic.frames(degrade(x.samples, n)).scores for n, x in enumerate(tests)])


def loop(model: Recognizer, penalty: float) -> tuple[Tensor, Tensor, Tensor]:
    """The transitions, initial and final scores of any words in any order."""
    arcs, enter, leave = word_loop(model.bank.topology, penalty).network
    inside = to_matrix(Banded(arcs.weights[:-2], arcs.offsets), -torch.inf)[0]
    return inside.logaddexp(leave + enter.T), enter[:, 0], leave[:, 0]


def stays(model: Recognizer, paths: Tensor) -> Tensor:
    """`(states, LONGEST)`: a gamma distribution for each state, with the moments of these paths."""
    lengths = [[1.0, 2.0] for _ in range(model.bank.topology.num_states)]
    for state, run in groupby(paths[paths >= 0].tolist()):
        lengths[state].append(len([*run]))
    variance, mean = torch.tensor([torch.var_mean(torch.tensor(own)) for own in lengths]).T[
        ..., None
    ]
    frames = torch.arange(1.0, LONGEST + 1)
    return ((mean**2 / variance - 1) * frames.log() - mean / variance * frames).log_softmax(1)


def errors(model: Recognizer, tests: list[String], paths: Tensor) -> float:
    starts = dict(zip(model.bank.topology.first.tolist(), model.words, strict=False))
    heard = [" ".join(starts[s] for s, _ in groupby(row) if s in starts) for row in paths.tolist()]
    return 100 * jiwer.wer([each.text for each in tests], heard)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", nargs="?", default="fsdd")
    parser.add_argument("--count", type=int, default=200, help="of strings, to learn and to test")
    args = parser.parse_args()
    corpus = load_corpus(args.corpus).for_validation()
    model = train(corpus, "robust")
    known, tests = (
        [*islice(strings(Clips(part, RATE), True), args.count)]
        for part in (corpus.train, corpus.test)
    )
    scores, lengths = scores_of(model, known, Condition())
    durations = stays(model, viterbi(scores, *loop(model, 6), lengths).path)
    # A pause has no length of its own: its state lasts one frame, and follows itself.
    is_word = model.bank.topology.owner < len(model.words)
    durations[~is_word] = torch.eye(LONGEST)[0].log()
    staying = loop(model, 0)[0].diagonal().where(is_word, -torch.inf)
    rows = [["word errors, %", "plain", "with durations"]]
    for condition in (Condition(noise, snr) for noise in ("white", "car") for snr in (10, 0)):
        (scores, lengths), plain, timed = scores_of(model, tests, condition), [], []
        for matrix, initial, final in (loop(model, penalty) for penalty in PENALTIES):
            plain.append(viterbi(scores, matrix, initial, final, lengths).path)
            moves = matrix.masked_fill(torch.diag(is_word), -torch.inf)
            moves -= (-staying.exp()).log1p()[:, None]
            timed.append(
                semi_markov_viterbi(scores, durations, moves, initial, final, lengths).path
            )
        best = (min(errors(model, tests, paths) for paths in own) for own in (plain, timed))
        rows.append([condition.name, *(f"{each:.1f}" for each in best)])
    print(f"{sum(len(each.spans) for each in tests)} words\n\n{markdown(rows)}")


if __name__ == "__main__":
    main()
