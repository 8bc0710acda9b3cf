"""Training a recogniser of any system on a corpus, in this process."""

from collections.abc import Sequence
from pathlib import Path

import torch

from robustasr._progress import Track, untracked
from robustasr.data.clips import OnError
from robustasr.data.corpus import CorpusLike, Source, load_corpus
from robustasr.errors import InputError, check_range
from robustasr.language import Grammar, LanguageModel, Lexicon
from robustasr.recognizer import Recognizer, load_system
from robustasr.recognizer.system import SystemLike
from robustasr.training.multi_condition import with_noises
from robustasr.training.procedure import training_of
from robustasr.training.request import Request


def train(
    corpus: CorpusLike | None = None,
    system: SystemLike = "robust",
    *,
    seed: int = 0,
    device: str | torch.device = "cpu",
    noises: Sequence[str | Path] = (),
    on_error: OnError = None,
    track: Track = untracked,
    background: Sequence[Source] = (),
    num_workers: int = 0,
    lexicon: Lexicon | str | Path | None = None,
    language_model: LanguageModel | str | Path | None = None,
    grammar: Grammar | str | Path | None = None,
    phrases: Sequence[str] | None = None,
    language: str | None = None,
    checkpoint: str | Path | None = None,
    say: Sequence[str] = (),
    voices: Sequence[str | Path] = (),
    keep_takes: str | Path | None = None,
    snrs: Sequence[float | None] | None = None,
    verify: str | Path | None = None,
) -> Recognizer:
    """Train a recogniser on the training part of a corpus, or make one from text.

    Args:
        corpus: A folder with a folder of recordings for each word, or anything else that
            `load_corpus` takes. Samples that state no rate must be at the system's rate. `whisper`
            needs no corpus; if it is given one, it takes the corpus's texts as its phrases.
        system: A name such as "robust" or "commands", a YAML file, a mapping or a `System`.
        seed: The seed of every random choice.
        device: Where to train.
        noises: "white", "pink", "car" or audio files, for multi-condition training. `commands` and
            `neural` add them to the generated noises that they always train in.
        on_error: If given, a file that cannot be used is left out, and its error is passed to this
            function.
        track: A function that shows progress. It is given the items of each long loop and a
            description, and yields the items.
        background: Files or folders of anything but the words, for `commands` to refuse.
        num_workers: The number of processes that add the noise for `neural`, so that a GPU need not
            wait. From 0 to 256.
        lexicon: A pronouncing dictionary or its file, for `phones`. Without one, letters serve as
            phones. With `say`, the dictionary corrects how the voices pronounce its words.
        language_model: A `LanguageModel` or an ARPA file, which `phones` keeps in place of the
            model that it would estimate from the transcripts.
        grammar: A `Grammar` or a JSGF file, for `whisper` or `ctc`. Other systems get a grammar
            from `Recognizer.with_language`.
        phrases: In place of a grammar, the texts to choose among.
        language: The language of `grammar`, `phrases`, `say` or `verify`, as a code such as "de".
            By default English.
        checkpoint: The pretrained network of `whisper` or `ctc`: a name on Hugging Face, or a
            folder.
        say: Phrases for `commands` to learn from synthetic speech, with or without a corpus.
        voices: The Piper voices that speak the phrases of `say`, by name or as files. By default
            the usual voices of the language.
        keep_takes: A folder in which to save the synthetic recordings, so that you can listen to
            them.
        snrs: The SNRs in decibels at which the `noises` are added, with None for clean speech. Each
            SNR gets an equal share of the recordings. By default None, 20, 15, 10 and 5.
        verify: A checkpoint of Whisper, which then checks each word that `commands` spots.

    Returns:
        The trained recogniser. The documentation of `Recognizer` has an example.

    Raises:
        InputError: If the system is invalid; if it needs a corpus and is given none; if it has no
            use for an argument, such as a `grammar` for `robust`; if `voices` or `keep_takes` come
            without `say`, or `snrs` without noises; if `num_workers` is out of range; if the
            corpus, a noise, a checkpoint or another file cannot be read; if a recording cannot be
            used and there is no `on_error`; or if the corpus does not suit the system, such as word
            strings for `dtw`.
    """
    check_range("num_workers", num_workers, 0, 256)
    if not say and (voices or keep_takes is not None):
        raise InputError("voices and takes to keep need phrases to say")
    system = with_noises(load_system(system), noises, snrs)
    request = Request(
        seed=seed,
        device=device,
        on_error=on_error,
        track=track,
        num_workers=num_workers,
        background=background,
        lexicon=lexicon,
        language_model=language_model,
        grammar=grammar,
        phrases=phrases,
        language=language,
        checkpoint=checkpoint,
        say=say,
        voices=voices,
        keep_takes=keep_takes,
        verify=verify,
    )
    training = training_of(system)
    training.check(request)
    if corpus is not None:
        corpus = load_corpus(corpus, sample_rate=system.frontend.sample_rate)
    return training.train(corpus, request)
