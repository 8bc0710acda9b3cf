"""Fit twenty seeded problems from each library's own start, and count who reaches whom.

Each problem is 1,500 frames drawn from a random ergodic model. Both libraries get the true sizes
and up to 100 iterations, and keep their other defaults. Needs the `benchmark` extra.
"""

import argparse
import logging

import numpy as np
from hmmlearn import hmm as hmmlearn

from robustasr import hmm
from robustasr.evaluation.tables import markdown

KINDS = ("diagonal", "full", "spherical", "tied")
LENGTHS = [300] * 5
SLACK = 1e-3
"""Nats a frame within which two likelihoods count as equal."""


def problem(seed: int) -> tuple[np.ndarray, int]:
    """The frames, and the number of states behind them."""
    chance = np.random.default_rng(seed)
    states, dim = int(chance.integers(3, 8)), int(chance.integers(1, 6))
    truth = hmmlearn.GaussianHMM(states, "full")
    stay, roots = chance.uniform(0.3, 0.95), chance.normal(size=(states, dim, dim))
    truth.n_features, truth.startprob_ = dim, np.full(states, 1 / states)
    truth.transmat_ = stay * np.eye(states) + (1 - stay) * chance.dirichlet([1] * states, states)
    truth.means_ = chance.uniform(1, 4) * chance.normal(size=(states, dim))
    truth.covars_ = roots @ roots.swapaxes(1, 2) / dim + 0.2 * np.eye(dim)
    draws = [truth.sample(n, random_state=100 * seed + k)[0] for k, n in enumerate(LENGTHS)]
    return np.concatenate(draws), states


def likelihoods(seed: int, restarts: int) -> tuple[float, float]:
    """Ours and hmmlearn's, in nats a frame. Each keeps the best of its starts."""
    (frames, states), kind = problem(seed), KINDS[seed % len(KINDS)]
    model = hmm.GaussianHMM(states, frames.shape[1], topology="ergodic", covariance=kind)
    model.fit(frames, LENGTHS, iterations=100, seed=seed, restarts=restarts)
    peers = (
        hmmlearn.GaussianHMM(
            states, kind.replace("diagonal", "diag"), n_iter=100, random_state=100 * seed + start
        )
        for start in range(restarts + 1)
    )
    theirs = max(peer.fit(frames, LENGTHS).score(frames, LENGTHS) for peer in peers)
    return model(frames, LENGTHS).sum().item() / len(frames), theirs / len(frames)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--restarts", type=int, default=0)
    args = parser.parse_args()
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    seeds = range(args.first_seed, args.first_seed + 20)
    gains = np.array([np.subtract(*likelihoods(seed, args.restarts)) for seed in seeds])
    header = ["we reach theirs", "they reach ours", "mean gain, nats a frame", "worst"]
    counts = [f"{(side > -SLACK).sum()} of {len(gains)}" for side in (gains, -gains)]
    print(markdown([header, [*counts, f"{gains.mean():.3f}", f"{gains.min():.3f}"]]))


if __name__ == "__main__":
    main()
