"""Training `commands` on recordings, on typed phrases, or on both."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from robustasr.data.clips import Clips
from robustasr.data.corpus import list_recordings
from robustasr.data.utterance import Corpus
from robustasr.errors import InputError
from robustasr.recognizer import Recognizer, load_system
from robustasr.synthesis.voices import Voice
from robustasr.systems.commands.examples import CommandExamples
from robustasr.systems.commands.preparation import CommandPreparation
from robustasr.systems.commands.rivals import rivals_of, with_rivals
from robustasr.systems.commands.spoken import Script, with_takes
from robustasr.systems.commands.verification import verifier_options, warn_of_unheard, with_verifier
from robustasr.systems.words.training import WordTraining
from robustasr.training.examples import Examples
from robustasr.training.preparation import Preparation
from robustasr.training.request import REFUSALS, Request


class CommandTraining(WordTraining):
    """Synthesises any typed phrases, trains both models, and adds any rivals and verifier."""

    takes = frozenset({"background", "say", "lexicon", "language", "verify"})
    is_partly_pretrained = True
    makes_own_noise = True

    def check(self, request: Request) -> None:
        super().check(request)
        # A lexicon serves only the synthetic voices. A language serves the voices or the verifier.
        unused = ["lexicon"] if request.verify else ["lexicon", "language"]
        for name in unused:
            if request.has(name) and not request.say:
                raise InputError(f"without phrases to say, {self.system.name} {REFUSALS[name]}")
        list_recordings(request.background)  # Refuses a missing path before any audio is read.

    def train(self, corpus: Corpus | None, request: Request) -> Recognizer:
        if not request.say:
            return super().train(corpus, request)
        system, voices = self.system, (request.voices, request.language, request.lexicon)
        script = Script.checked(request.say, system, *voices, request.keep_takes)
        if request.verify:
            language = request.language or Voice(script.voices[0]).accent
            # Refuses a bad checkpoint or language before time is spent on synthesis.
            verifier_options(request.verify, language)
            request = replace(request, language=language)
        items, noises = (corpus.part("train"), corpus.noises) if corpus else ([], [])
        recorded = self.read(items, request) if items else None
        clips, others = with_takes(recorded, script, system, request.seed, request.track)
        recognizer = self.fit(CommandExamples(clips, system, request, noises, others), request)
        rivals = rivals_of(script.phrases, recognizer.words)
        if rivals := [rival for rival in rivals if not system.is_background(rival)]:
            script = script._replace(phrases=rivals, folder=None)
            return with_rivals(recognizer, self._fit_rivals(recognizer, script, request))
        return recognizer

    def _fit_rivals(self, recognizer: Recognizer, script: Script, request: Request) -> Recognizer:
        """Train a second recogniser on the rivals, which are the phrases of `script`.

        Its states get no more mixture components than those of `recognizer`, so that `with_rivals`
        can join the two.
        """
        assert recognizer.system.embedding is not None
        mixtures = {"embedding.num_mixtures": recognizer.system.embedding.num_mixtures}
        system, plain = load_system(self.system, mixtures), Request(request.seed, request.device)
        # A rival is part of a phrase, so its warnings would repeat the warnings about that phrase.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            clips, others = with_takes(None, script, system, request.seed, request.track)
            return CommandTraining(system).fit(
                CommandExamples(clips, system, plain, (), others), plain
            )

    def fit(self, examples: Examples, request: Request) -> Recognizer:
        if not request.verify:
            return super().fit(examples, request)
        options = verifier_options(request.verify, request.language or "en")
        recognizer = with_verifier(super().fit(examples, request), options)
        warn_of_unheard(recognizer, examples.clips)
        return recognizer

    def examples(
        self,
        clips: Clips,
        request: Request,
        noises: Sequence[str | Path] = (),
        band_rate: int | None = None,
    ) -> Examples:
        return CommandExamples(clips, self.system, request, noises)

    def prepare(self, examples: Examples, request: Request) -> Preparation:
        if not isinstance(examples, CommandExamples):
            raise InputError(
                f"the data must be made for {self.system.name}, which trains on copies"
            )
        return CommandPreparation(self.system, examples, request)
