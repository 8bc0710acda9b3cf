"""Making a recogniser from text alone, with a pretrained network."""

from robustasr.data import Corpus
from robustasr.errors import InputError
from robustasr.language import Grammar
from robustasr.pretrained.checkpoints import pin
from robustasr.recognizer import Recognizer, load_system
from robustasr.recognizer.decoders import Task
from robustasr.recognizer.enhancer import Enhancer
from robustasr.recognizer.language import with_language
from robustasr.recognizer.storage import ModelConfig
from robustasr.training.noisy_pairs import noisy_pairs
from robustasr.training.preparation import seeded
from robustasr.training.procedure import Training
from robustasr.training.request import Request


class FromText(Training):
    """Makes a recogniser by pinning, fetching and checking a checkpoint, which is not trained.

    If there is no grammar and there are no phrases, the texts of a corpus serve as the phrases. The
    corpus's audio is used only to train an enhancer, if the system has one that learns.
    """

    takes = frozenset({"grammar", "phrases", "language_model", "language", "checkpoint"})
    is_pretrained = True

    def check(self, request: Request) -> None:
        if request.lexicon is not None:
            raise InputError(f"{self.system.name} takes no dictionary")
        super().check(request)

    def train(self, corpus: Corpus | None, request: Request) -> Recognizer:
        system, grammar, phrases = self.system, request.grammar, request.phrases
        has_texts = grammar is not None or phrases is not None
        needs_speech = Enhancer.learns(system)
        if needs_speech and not corpus:
            raise InputError(f"the enhancer of {system.name} learns from recordings; give a corpus")
        if corpus and has_texts and not needs_speech:
            raise InputError(f"{system.name} learns nothing from recordings; leave out the corpus")
        if corpus and not has_texts:
            phrases = sorted({item.text for item in corpus.part("train")})
        of_file = grammar.language if isinstance(grammar, Grammar) else None
        language = request.language or (of_file and of_file.partition("-")[0])  # pt-BR is pt.
        named = {"language": language, "checkpoint": request.checkpoint}
        changes = {key: str(value) for key, value in named.items() if value is not None}
        system = load_system(system, {"pretrained": changes})
        empty = ModelConfig(system=system, words=[], num_states=[])
        config = with_language(empty, None, grammar, phrases, request.language_model)
        self.check_language(config)
        assert system.pretrained is not None
        name, revision = pin(system.pretrained.checkpoint, system.pretrained.revision)
        system = load_system(system, {"pretrained": {"checkpoint": name, "revision": revision}})
        with seeded(request.seed):
            recognizer = Recognizer(config.changed(system=system)).to(request.device).eval()
        recognizer.decoder(Task.SENTENCE)  # Loads the network, and checks the words against it.
        if corpus and needs_speech:
            clips = self.read(corpus.part("train"), request)
            named_noises = system.multi_condition.noises if system.multi_condition else ()
            pairs = noisy_pairs(clips, [*corpus.noises, *named_noises], request.seed)
            recognizer.enhancer.fit(pairs, request.track)
        return recognizer

    def check_language(self, config: ModelConfig) -> None:
        """Refuse a model without a grammar if its kind needs one, before anything is fetched."""
