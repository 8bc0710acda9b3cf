"""Training phone models: from a flat start to tied states, and then their last passes."""

import random
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from robustasr._batching import pad_batch
from robustasr._runtime.language.automaton import Automaton
from robustasr._tensor import check_finite, length_mask, stretch
from robustasr.decoding.graph import Graph
from robustasr.decoding.search import Search, Settings
from robustasr.decoding.vocabulary import Variant
from robustasr.errors import InputError
from robustasr.hmm import HMM, tying
from robustasr.hmm.reestimation import Batch, Pass
from robustasr.recognizer import System, load_system
from robustasr.recognizer.phones import MAX_UNITS, Phones
from robustasr.recognizer.storage import ModelConfig
from robustasr.systems.phones.examples import PhoneExamples
from robustasr.systems.phones.language_tuning import HeldOut, with_texts
from robustasr.systems.phones.lexicon import with_words
from robustasr.systems.phones.spelling import contexts_of, spelled_chain
from robustasr.systems.words.preparation import WordPreparation, drop_overfull
from robustasr.training.examples import Waveforms
from robustasr.training.preparation import with_pauses
from robustasr.training.request import Request
from robustasr.training.stage import Stage
from robustasr.vq.gaussians import expand

_START_HOURS = 4
"""About the most hours of speech, picked at random, whose features are kept in memory for all but
the last passes. Raising it gives the flat start and the tree more data, and takes more memory."""
_EARLY_MIXTURES = 4
"""The most Gaussians in a state of the monophones, and about the number at which the tied states
are used to tune the language model's weight. Raising it makes those early passes slower."""
_MOST_DICTIONARY = 10_000
"""If the dictionary has at most this many words, all of them join the vocabulary, even those that
the corpus lacks. Raising it allows larger vocabularies, which are slower to search."""


class _Transcribed(NamedTuple):
    """A batch of features, with each item's chosen pronunciations and perhaps its alignment."""

    values: Tensor
    """`(batch, frames, dim)` features."""
    lengths: Tensor
    """`(batch,)` numbers of frames."""
    speech: Tensor
    """`(batch, frames)`: whether the speech detector takes each frame for speech."""
    speakers: Tensor
    """`(batch,)` numbers of the speakers, with zero for an unnamed one."""
    words: list[list[int]]
    """For each item, the pronunciation of each word, as an index into `Vocabulary.variants`."""
    places: Tensor | None = None
    """`(batch, frames)`: the alignment, as an index into `Vocabulary.states`, which lists the
    states of all the pronunciations end to end. It is -1 in silence and padding."""


class PhonePreparation(WordPreparation):
    """Runs the steps of training that settle the phones' states, and leaves the last passes.

      1. Monophones are trained from a flat start, and choose among the pronunciations.
      2. A decision tree is grown on their alignment, to tie the context-dependent states.
      3. The tied states are trained without some held-out speakers.
      4. The language model's weight and the insertion penalty are tuned on those speakers.

    The remaining `Stage` trains on all the speakers, and grows the mixtures to their full size.
    """

    examples: PhoneExamples

    def __init__(self, system: System, examples: PhoneExamples, request: Request) -> None:
        assert system.phones is not None
        self.options, self._track = system.phones, request.track
        system = with_pauses(system, examples)
        # The path of the dictionary is kept out of the model file.
        self._system = load_system(system, {"phones.lexicon": None})
        super().__init__(self._system, examples, request)

    def sized(self, system: System, frames: list[int], spoken: list[int]) -> ModelConfig:
        examples, options = self.examples, system.model.model_dump()
        size = options["num_states"] or 3
        ways = [examples.lexicon[word] for word in examples.words]
        units = sorted({phone for own in ways for way in own for phone in way})
        if len(units) > MAX_UNITS:
            raise InputError(
                f"{examples.lexicon.source}: makes {len(units)} different units, and the limit is "
                f"{MAX_UNITS}; give a dictionary of phones"
            )
        shortest = [size * min(map(len, own)) for own in ways]
        drop_overfull(examples, shortest, frames, self.request.on_error)
        self._frames = int(sum(spoken) * examples.clips.worth)
        texts = [[" ".join(way) for way in own] for own in ways]
        phones = Phones(units=units, size=size, pronunciations=texts, letters=examples.spelled)
        # Gaussians align as well as codebooks do, and far faster, so every family starts with them.
        gaussian = {"model": {"type": "gaussian", "silence_states": options["silence_states"]}}
        return self._described(load_system(system, gaussian), phones, _EARLY_MIXTURES)

    def _described(self, system: System, phones: Phones, mixtures: int) -> ModelConfig:
        """The configuration for `phones`, with at most `mixtures` Gaussians in a state.

        The mixtures and codebooks are also cut to what the amount of speech supports.
        """
        changes = self.supported(system, self._frames, phones.num_states)
        if "model.num_mixtures" in changes:
            changes["model.num_mixtures"] = min(changes["model.num_mixtures"], mixtures)
        words = self.examples.words
        return ModelConfig(
            system=load_system(system, changes),
            words=words,
            num_states=[],
            connected=True,
            phones=phones,
        )

    def begin(self, frames: Tensor) -> list[Stage]:
        plain, examples = self.recognizer, self.examples
        batches = self._flat_start(frames)
        phones = self._tie(batches)
        mixtures = max(self.options.max_gaussians // phones.num_states, 1)
        tied = self._described(self._system, phones, mixtures)
        self.recognizer = self.front.recognizer(tied, examples.seed)
        self.recognizer.speech_mean.copy_(plain.speech_mean)
        hmm, held_out = self.recognizer.hmm, HeldOut(examples, self.options)
        hmm.initialize(frames, examples.seed)
        self._variants = self.recognizer.acoustic_model.vocabulary().variants
        passes = _passes(hmm, tied.system.model.model_dump()["iterations"])
        # The first `count` passes run here, without the held-out speakers. The rest, which always
        # include the last two, are left to the stage.
        count = max(sum(step.mixtures <= _EARLY_MIXTURES for step in passes[:-2]), 1)
        kept = (_without(batch, held_out.speakers) for batch in batches)
        ready = [self._ready(hmm, batch) for batch in kept if batch.words]
        hmm.reestimate(ready, self._track(passes[:count], "Training tied states"))

        if len(examples.lexicon) <= _MOST_DICTIONARY:
            units = set(phones.units)
            sayable = [
                w for w, ways in examples.lexicon.items() if any(map(units.issuperset, ways))
            ]
            tied = with_words(tied, sayable, examples.lexicon, strict=False)
        tied = held_out.tune(self.recognizer.rebuilt(tied), self._track)
        self.recognizer = self.recognizer.rebuilt(with_texts(tied, examples))
        hmm = self.recognizer.hmm
        stage = Stage(hmm, 1, examples, partial(self._last_batch, hmm))
        stage.passes = passes[count:]
        # If the features of the whole corpus are in memory, the stage need not compute them again.
        if sum(len(batch.words) for batch in batches) == len(examples.indices):
            stage.remember(self._ready(hmm, each._replace(places=None)) for each in batches)
        return [stage]

    def _flat_start(self, frames: Tensor) -> list[_Transcribed]:
        """Train the monophones, and give the batches in memory with their alignments.

        `frames` is a `(frames, dim)` sample of the features, from which the Gaussians start. The
        pronunciations are chosen halfway through the passes, and again at the end.
        """
        self._plain, self._vocabulary = (
            self.recognizer.hmm,
            self.recognizer.acoustic_model.vocabulary(),
        )
        self._variants, hmm = self._vocabulary.variants, self._plain
        hmm.initialize(frames, self.examples.seed)
        batches = list(self._first_batches())
        passes = _passes(hmm, 3, first=6)
        middle = 1 + sum(step.mixtures <= 2 for step in passes[1:-2])
        for part, name in ((passes[:middle], "from a flat start"), (passes[middle:], "again")):
            ready = [self._ready(hmm, batch) for batch in batches]
            hmm.reestimate(ready, self._track(part, f"Training phones {name}"))
            batches = [
                self._aligned(each) for each in self._track(batches, "Choosing pronunciations")
            ]
        return batches

    def _first_batches(self) -> Iterator[_Transcribed]:
        """About `_START_HOURS` of the speech at most, with a random pronunciation for each word."""
        examples, chance = self.examples, random.Random(self.examples.seed)
        share = _START_HOURS * 3600 * examples.clips.sample_rate / sum(examples.clips.lengths)
        first, counts = self._vocabulary.first_variant.tolist(), self._vocabulary.counts.tolist()
        for bucket in self._track(examples.buckets(), "Computing features"):
            if chosen := [index for index in bucket if chance.random() < share]:
                texts = (examples.labels[index] for index in chosen)
                words = [[first[n] + chance.randrange(counts[n]) for n in text] for text in texts]
                yield self._transcribed(examples.collate(chosen))._replace(words=words)

    def _transcribed(self, batch: Waveforms) -> _Transcribed:
        """The features of a batch, with the first pronunciation of each word.

        An item with fewer frames than those pronunciations have states gets its frames repeated.
        """
        features, vocabulary = self.features(batch), self._vocabulary
        pairs = zip(batch.labels.tolist(), batch.label_lengths.tolist(), strict=True)
        words = [vocabulary.first_variant[labels[:count]] for labels, count in pairs]
        least = features.lengths.new_tensor([int(vocabulary.sizes[row].sum()) for row in words])
        # The speech mask rides along as one more feature, so that it is stretched with the rest:
        #     (batch, frames, [features..., is speech])
        both = torch.cat([features.values, features.speech[..., None]], -1)
        both, lengths = stretch(both, features.lengths, least)
        values = check_finite(self._plain.checked(both[..., :-1], lengths)).contiguous()
        rows = [row.tolist() for row in words]
        return _Transcribed(values, lengths, both[..., -1] > 0.5, batch.speakers, rows)

    @torch.no_grad()
    def _aligned(self, batch: _Transcribed) -> _Transcribed:
        """The batch with the pronunciations that the monophones fit best, and their alignment."""
        vocabulary, hmm = self._vocabulary, self._plain.to(batch.values.device)
        words, places = [], []
        for values, length, row in zip(batch.values, batch.lengths, batch.words, strict=True):
            graph = Graph(Automaton.sequence(vocabulary.labels[row].tolist()), vocabulary, 2)
            scores = hmm.state_scores(values[None, :length])[0]
            if not (found := Search(graph, hmm.topology, Settings()).paths(scores)):
                raise InputError("a recording is too long to be trained on; cut it at its pauses")
            variants = graph.variants[found[0].nodes]
            place = torch.from_numpy(
                vocabulary.first_state[variants] + graph.places[found[0].nodes]
            )
            words.append([part.label for part in found[0].variants()])
            # Silence is the last variant, and its places become -1. All the places are raised by
            # one until they have been padded with zeros, so that the padding ends up as -1 too.
            places.append(place.masked_fill(place >= vocabulary.first_state[-1], -1) + 1)
        padded = pad_batch(places)[0].to(batch.values.device)
        padded = nn.functional.pad(padded, (0, batch.values.shape[1] - padded.shape[1]))
        return batch._replace(words=words, places=padded - 1)

    def _tie(self, batches: Sequence[_Transcribed]) -> Phones:
        """Grow the decision tree on the aligned batches, and give the phones with its splits."""
        phones = self.recognizer.config.phones
        assert phones is not None
        if not self.options.context:
            return phones
        # every:  the context (state, left phone, right phone) of each place in the vocabulary
        # seen:   (contexts, 3), the distinct contexts
        # number: (places,), the row of `seen` for each place
        # sums:   (contexts, 2 dim + 1), the sums of x, x^2 and one over each context's frames
        every = [c for variant in self._variants[:-1] for c in contexts_of(phones, variant.phones)]
        seen, number = torch.tensor(every).unique(dim=0, return_inverse=True)
        sums = torch.zeros(len(seen), 2 * batches[0].values.shape[2] + 1, dtype=torch.float64)
        for values, *_, places in batches:
            assert places is not None
            spoken = places >= 0
            sums.index_add_(0, number[places[spoken].cpu()], expand(values[spoken].cpu().double()))
        # The tree needs the sums of features that have unit variance over all the speech.
        first, second = (sums.sum(0) / sums[:, -1].sum())[:-1].chunk(2)
        sums = sums / expand((second - first.square()).clamp_min(1e-12).sqrt())
        least = self.options.state_frames / self.examples.clips.worth
        splits = tying.grow(seen, sums, phones.roots, phones.size, least, self.options.max_states)
        return phones.model_copy(update={"splits": [tuple(split) for split in splits]})

    def _ready(self, hmm: HMM, batch: _Transcribed) -> Batch:
        """A batch for `HMM.accumulate`. Its alignment, if it has one, guides the first pass."""
        rows: list[list[Variant]] = [[self._variants[n] for n in row] for row in batch.words]
        chain, first = spelled_chain(hmm.topology, rows), None
        if batch.places is not None:
            states = [state for variant in self._variants[:-1] for state in variant.states]
            # Look up the state of each place. A place of -1 reads the -1 at the end of the table.
            first = batch.places.new_tensor([*states, -1])[batch.places]
        speech = batch.speech if first is None else first >= 0
        speech = speech & length_mask(batch.lengths, speech.shape[1])
        return Batch(hmm.emissions.encode(batch.values), batch.lengths, chain, speech, first=first)

    def _last_batch(self, hmm: HMM, batch: Waveforms) -> Batch:
        """A batch for the last passes, with the pronunciations that the monophones choose."""
        return self._ready(hmm, self._aligned(self._transcribed(batch))._replace(places=None))


def _passes(hmm: HMM, iterations: int, first: int = 2) -> list[Pass]:
    """The model's usual passes, with `first` passes of Baum-Welch in place of segmental k-means.

    `iterations` is the number of final passes with all the mixtures.
    """
    flat, _, last, *others = hmm.schedule(iterations)
    return [
        flat,
        *[Pass("posterior", 1, 1)] * (first - 1),
        last._replace(alignment="posterior"),
        *others,
    ]


def _without(batch: _Transcribed, speakers: Sequence[int]) -> _Transcribed:
    """An aligned batch without the items of some speakers."""
    rows = [n for n, speaker in enumerate(batch.speakers.tolist()) if speaker not in speakers]
    *tensors, words, places = batch
    assert places is not None
    values, lengths, speech, own = (part[rows] for part in tensors)
    return _Transcribed(values, lengths, speech, own, [words[n] for n in rows], places[rows])
