"""Building the model that a system's options describe."""

from collections.abc import Sequence
from typing import Any

from robustasr.dtw import DTW, Templates
from robustasr.errors import InputError, check_range
from robustasr.frontend import Frontend
from robustasr.hmm import DiscreteHMM, GaussianHMM, MultilabelHMM, SemicontinuousHMM
from robustasr.hmm.bank import Bank
from robustasr.hmm.families import one_each
from robustasr.hmm.neural import NeuralHMM
from robustasr.hmm.topology import Topology
from robustasr.recognizer.options import (
    CodebookOptions,
    GaussianOptions,
    ModelOptions,
    NeuralOptions,
    TemplateOptions,
)

MAX_PARAMETERS = 2**28
_FAMILIES = {
    "discrete": DiscreteHMM,
    "multilabel": MultilabelHMM,
    "semicontinuous": SemicontinuousHMM,
}
_TRAINING_KEYS = {"type", "num_states", "state_ms", "iterations", "streams"}


def stream_widths(options: CodebookOptions, frontend: Frontend) -> list[int]:
    """How the feature vector is shared among the codebooks."""
    if options.streams == "joint":
        return [frontend.dim]
    if options.streams == "separate":
        return list(frontend.streams.values())
    if sum(options.streams) != frontend.dim:
        raise InputError(f"model.streams must add up to the front-end's {frontend.dim} features")
    return list(options.streams)


def codebook_sizes(options: CodebookOptions, frontend: Frontend) -> list[int]:
    """A size for each stream."""
    streams = len(stream_widths(options, frontend))
    return one_each("model.codebook_size", options.codebook_size, streams)


def build_model(
    options: ModelOptions, frontend: Frontend, sizes: Sequence[int], limit: int = MAX_PARAMETERS
) -> Bank | Templates:
    """An untrained model for words of `sizes` states, refused if it would pass `limit` numbers."""
    dim = frontend.dim
    if isinstance(options, TemplateOptions):
        warp = DTW(options.metric, options.steps, options.band, normalize=True)
        return Templates(dim, len(sizes), options.num_templates, warp)
    states, name = sum(sizes), "the number of parameters"
    check_range("the number of states", states, 1, min(limit, 2**20))
    if isinstance(options, NeuralOptions):
        check_range(
            name, options.channels * (3 * options.channels * options.layers + states), 1, limit
        )
        topology = Topology(sizes, options.topology, options.silence_states, 1e-3)
        return NeuralHMM(topology, dim, options.channels, options.layers)
    arguments: dict[str, Any] = options.model_dump(exclude=_TRAINING_KEYS) | {
        "num_models": len(sizes)
    }
    if isinstance(options, GaussianOptions):
        check_range(name, 2 * states * options.num_mixtures * dim, 1, limit)
        return GaussianHMM(sizes, dim, **arguments)
    widths, codewords = stream_widths(options, frontend), codebook_sizes(options, frontend)
    check_range(
        name, sum(n * (states + d) for n, d in zip(codewords, widths, strict=True)), 1, limit
    )
    return _FAMILIES[options.type](sizes, widths, **arguments)
