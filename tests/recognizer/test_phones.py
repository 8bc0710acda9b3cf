"""Phone models and their grammars, on synthetic speech unless a test says so."""

import itertools
import json
import re
from dataclasses import replace
from pathlib import Path

import pytest
import soundfile
import torch
from torch.testing import assert_close

import robustasr
from robustasr import InputError, Recognizer, data, evaluation
from robustasr.data.clips import Clips
from robustasr.data.noise import Noise, mix
from robustasr.decoding.vocabulary import Variant, Vocabulary
from robustasr.language import Grammar, LanguageModel, Lexicon
from robustasr.recognizer import load_system
from robustasr.systems.phones import language_tuning
from robustasr.systems.phones.graphs import PhoneGraphs
from robustasr.training import MMI, BaumWelch, CorpusDataModule, run
from robustasr.training.procedure import Training, training_of
from robustasr.training.request import Request

DICTIONARY = {
    "zero": ["Z IH R OW", "Z IY R OW"],
    "one": "W AH N",
    "two": "T UW",
    "three": "TH R IY",
    "four": "F AO R",
    "five": "F AY V",
    "six": "S IH K S",
    "seven": ["F AY V", "S EH V AH N"],  # The first is wrong.
    "eight": "EY T",
}
NINE = Lexicon({"nine": "N AY N"})
QUICK = {
    "model": {"num_mixtures": 2, "iterations": 2},
    "string_speeds": [],
    "phones.state_frames": 60,
}
GRAMMAR = "public <call> = one {1} (seven {7} | zero {0})+;"
STORED = Path(__file__).with_name("version1-phones")


@pytest.fixture(scope="module")
def no_nine(synthetic):
    return replace(synthetic, train=[u for u in synthetic.train if u.text != "nine"])


@pytest.fixture(scope="module")
def model(no_nine):
    """At 16 kHz, which `train` would not choose for these recordings."""
    training = training_of(load_system("phones", QUICK))
    request = Request(lexicon=Lexicon(DICTIONARY))
    return training.fit(training.examples(Clips(no_nine.train, 16000), request), request)


@pytest.fixture(scope="module")
def say(synthetic):
    """A function from a text to its words in a row, by one of the test voices."""

    def string(text, rate=8000, voice=0, gap=0.15):
        words = ([u for u in synthetic.test if u.text == w][voice].read(rate) for w in text.split())
        pause = torch.zeros(round(gap * rate))
        clean = torch.cat([pause, *(part for word in words for part in (word, pause))])
        return clean + 3e-4 * torch.randn(len(clean), generator=torch.Generator().manual_seed(0))

    return string


def accuracy(model, items, snr=None):
    noise, rate = snr and Noise("white", model.sample_rate), model.sample_rate
    audio = [mix(u.read(rate), rate, torch.default_generator, noise, snr, 0.2) for u in items]
    results = model.recognize(audio, threshold=0)
    return sum(r.text == u.text for r, u in zip(results, items, strict=True)) / len(items)


def test_a_word_that_was_never_recorded_is_recognised_from_its_phones(model, synthetic):
    wider = model.with_language(lexicon=NINE, phrases=[*DICTIONARY, "nine"])
    assert accuracy(wider, [u for u in synthetic.test if u.text == "nine"]) >= 0.6
    assert model.description.phones.splits
    assert "nine" not in model.words


def test_noise_is_compensated_for(model, synthetic):
    items = [u for u in synthetic.test if u.text != "nine"][::3]
    plain = robustasr.Recognizer(
        model.description.model_copy(
            update={"system": load_system(model.system, {"compensation.method": "none"})}
        )
    )
    plain.load_state_dict(model.state_dict(), strict=False)
    assert accuracy(model, items, 10) > 0.8 > accuracy(plain, items, 10)


def test_audio_without_high_bands_is_given_a_narrow_channel(model, say):
    def lost(samples):
        space = robustasr.adaptation.cepstral_space(model.frontend)
        values, lengths, *_ = model.extractor(samples[None])
        noise = robustasr.adaptation.estimate_noise(values, lengths, space)
        channel = model.compensator.estimate(model.model, space, values, lengths, noise)[1].channel
        return space.log_spectrum(channel)[0, -3].item()

    # The synthetic speech has no high bands itself, so the model is given some.
    wide = model.compensator.narrowband.detach()
    means, kept = (
        model.model.emissions.gaussians.means,
        model.model.emissions.gaussians.means.clone(),
    )
    means.data[..., :13] -= wide
    try:
        assert lost(say("seven six", 16000)) < -7
    finally:
        means.data.copy_(kept)
    assert lost(say("seven six", 16000)) > -3


def test_faint_sounds_are_masked_in_recognition_but_not_in_training(model, say):
    quiet = torch.cat([say("six", 16000), 1e-5 * torch.randn(8000)])[None]
    heard, taught = (
        model.extractor.condition(quiet, None, False, training=t)[0][0] for t in (False, True)
    )
    loudest = quiet[0].unfold(0, 80, 80).square().mean(1).max()
    decibels = [10 * (x[-4000:].var() / loudest).log10().item() for x in (heard, taught)]
    assert decibels == pytest.approx([-42, -57], abs=2)


def test_word_scores_agree_with_the_search_and_have_gradients(model, say):
    samples = say("six", 16000).requires_grad_()
    scores = model(samples)
    assert model.words[scores.argmax()] == model.recognize(samples.detach())[0].text == "six"
    assert torch.autograd.grad(scores.max(), samples)[0].abs().max() > 0


def test_alignment_gives_the_phones_of_the_pronunciation_that_fits(model, say, cli):
    model.save("model")
    soundfile.write("a.wav", say("seven nine", 16000), 16000)
    Path("text").write_text("Seven,\nnine.\n")
    Path("new.dic").write_text("NINE N AY1 N\n")
    result = cli(
        "align",
        "model",
        "a.wav",
        "--text-file",
        "text",
        "--lexicon",
        "new.dic",
        "--out",
        ".",
        "--json",
    )
    words, phones = (result.rows[0][tier] for tier in ("words", "phones"))
    assert " ".join(phone["text"] for phone in phones) == "S EH V AH N N AY N"
    assert (phones[4]["end"], phones[5]["start"]) == (words[0]["end"], words[1]["start"])
    assert 'name = "phones"' in Path("a.TextGrid").read_text()


def test_a_long_recording_is_aligned_in_blocks_that_keep_their_times(trained, say):
    text = "one seven zero"
    once = say(text)
    short, long = (trained("robust").align(once.repeat(n), " ".join([text] * n)) for n in (1, 40))
    ends = [word.end - 39 * len(once) / 8000 for word in long.words[-3:]]
    assert ends == pytest.approx([word.end for word in short.words], abs=0.06)


@pytest.mark.parametrize("name", ["phones", "robust", "schmm"])
def test_a_grammar_gives_its_tags_and_nothing_outside_it(name, model, trained, say, tmp_path):
    chosen = model if name == "phones" else trained(name)
    chosen.with_language(grammar=Grammar(GRAMMAR)).save(tmp_path / "model")
    listener, rate = Recognizer.load(tmp_path / "model"), chosen.sample_rate
    result = listener.transcribe(say("one zero seven", rate), n_best=3)
    assert (result.text, result.tags) == ("one zero seven", ["1", "0", "7"])
    texts, shares = zip(
        *((each.text, each.probability) for each in result.alternatives), strict=True
    )
    assert (texts[0], len(set(texts))) == (result.text, len(texts))
    assert (sum(shares), list(shares)) == (pytest.approx(1), sorted(shares, reverse=True))
    assert listener.recognize(say("seven seven", rate), threshold=0)[0].text.startswith("one ")


@pytest.mark.parametrize("gap", [0.1, 1.0])
def test_a_stream_gives_each_sentence_whatever_the_pieces(gap, model, say):
    listener, texts = (
        model.with_language(grammar=Grammar(GRAMMAR)),
        ["one seven zero", "one zero"] * 7,
    )
    silence = 3e-4 * torch.randn(round(gap * 8000))
    audio = torch.cat([part for text in texts for part in (say(text, gap=0.1), silence)])
    whole, pieces = (listener.stream(8000).hear(audio.split(size)) for size in (len(audio), 777))
    assert [word.text for word in whole] == texts
    assert [(w.text, w.start, w.end) for w in pieces] == [(w.text, w.start, w.end) for w in whole]


def test_the_language_model_decides_between_words_that_sound_the_same(model, say):
    homophones = Lexicon({"won": "W AH N"})
    sentences = LanguageModel.estimate(["won two", "one six"] * 5)
    listener = model.with_language(lexicon=homophones, language_model=sentences)
    heard = [listener.transcribe(say(text, 16000)).text for text in ("one two", "one six")]
    assert heard == ["won two", "one six"]


def test_the_command_line_takes_new_words_and_names_what_it_cannot_use(model, model_file, say, cli):
    model.save("model")
    soundfile.write("a.wav", say("one nine", 16000), 16000)
    Path("new.dic").write_text("nine N AY N\njoy JH OY\n")
    Path("g").write_text("public <a> =\none (nine {9} | six {6});")
    Path("phrases").write_text("one\n\njoy\nup down\n")
    assert (
        cli("recognize", "model", "a.wav", "--grammar", "g", "--lexicon", "new.dic").out
        == "a.wav\tone nine\t{9}\n"
    )
    for arguments, message in [
        (["model", "--grammar", "g"], "g: not in the model's vocabulary: 'nine' (line 2)"),
        (["model", "--phrases", "phrases"], "'joy' (line 3), 'up' (line 4), 'down' (line 4)"),
        (["model", "--phrases", "phrases", "--lexicon", "new.dic"], "phones of joy (JH OY)"),
        ([model_file, "--lexicon", "new.dic"], "train with the system phones"),
    ]:
        result = cli("recognize", arguments[0], "a.wav", *arguments[1:])
        assert (result.status, message in result.err) == (1, True), result.err


def test_missing_words_are_listed_together_before_any_audio_is_read(small):
    gone = replace(small, train=[replace(item, path=Path("gone.wav")) for item in small.train])
    with pytest.raises(InputError, match=r"lacks 2 word\(s\): seven, zero"):
        robustasr.train(gone, "phones", lexicon=Lexicon({"ONE": "W AH N"}))


def test_compare_lowers_the_rate_for_telephone_audio_as_train_does(small, monkeypatch):
    rates, fit = [], Training.fit
    monkeypatch.setattr(Training, "fit", lambda *x: rates.append(x[1].clips.sample_rate) or fit(*x))
    evaluation.compare([load_system("phones", QUICK)], small, [evaluation.Condition()])
    assert rates == [8000]


def test_tied_mixtures_of_letters_train_under_lightning_as_in_one_process(small, tmp_path):
    changes = {"units": "words", "phones": {}, "model": {"codebook_size": 32, "iterations": 3}}
    system = load_system("schmm", changes)
    module = BaumWelch(system, dataset := CorpusDataModule.from_corpus(small, system))
    run(module, dataset, module.epochs, tmp_path, logger=False, accelerator="cpu")
    alone = robustasr.train(small, system)
    assert_close(module.recognizer.state_dict(), alone.state_dict(), atol=1e-3, rtol=1e-3)
    assert accuracy(alone, small.test) > 0.9
    assert alone.with_language(phrases=["nose"]).description.phones.pronunciations[-1] == [
        "n o s e"
    ]

    # Lattice-free MMI: the transcripts' graphs lie within that of everything, and come to lead it.
    module, batches = MMI(alone, 0.09), CorpusDataModule.from_corpus(small, system, batch_size=16)
    batch = next(iter(batches.train_dataloader()))
    before = module.loss(batch).item()
    run(module, batches, 2, tmp_path / "mmi", logger=False, accelerator="cpu")
    assert 0 < module.loss(batch).item() < 0.9 * before
    assert accuracy(module.recognizer.eval(), small.test) > 0.9


def test_a_transcript_s_graph_holds_its_pronunciations_and_pauses_and_nothing_else():
    words = [Variant(0, [0, 1]), Variant(0, [2, 1]), Variant(1, [1, 2])]
    graphs, moves = PhoneGraphs(Vocabulary(words, [3])), torch.randn(4, 2)
    strings = torch.tensor([*itertools.product(range(4), repeat=5)])
    scores = torch.eye(4)[strings].log()
    own, every = (graph.log_likelihood(scores) for graph in graphs.both([[0, 1]], moves))
    texts = ["".join(map(str, row)) for row in strings.tolist()]
    wanted = [bool(re.fullmatch("3*(0+|2+)1+3*1+2+3*", text)) for text in texts]
    assert (own > -torch.inf).tolist() == wanted
    assert (own <= every + 1e-5).all() and (every > -torch.inf).sum() > 4 * sum(wanted)


def test_the_weight_is_tuned_on_speakers_that_are_held_out(synthetic, say, tmp_path, monkeypatch):
    """Each speaker repeats one sentence, so a language model that had seen it could not lose."""
    items, words = [], ["one", "seven", "zero"]
    for speaker in range(16):
        text = " ".join(words[speaker // 3**place % 3] for place in range(4))
        soundfile.write(tmp_path / f"{speaker}.wav", say(text, voice=speaker % 4), 8000)
        items.append(data.Utterance(tmp_path / f"{speaker}.wav", text, str(speaker)))
    estimated, estimate = [], LanguageModel.estimate
    monkeypatch.setattr(language_tuning, "_LEAST_WORDS", 4)
    monkeypatch.setattr(language_tuning, "_FACTORS", (1e-4, 0.5, 1.0, 1.4, 2.0))
    monkeypatch.setattr(
        LanguageModel, "estimate", lambda t, *a: estimated.append(t) or estimate(t, *a)
    )
    system = load_system("phones", QUICK | {"decoding.language_weight": 400})
    model = robustasr.train(data.Corpus("strings", items), system)
    assert list(map(len, estimated)) == [14, 16]
    assert (model.system.decoding.language_weight, model.sample_rate) == (0.04, 8000)
    assert model.transcribe(items[5].path).text == items[5].text


@pytest.mark.parametrize("name", ["phones", "tied-letters", "grammar"])
def test_stored_models_give_the_results_that_they_gave(name):
    expected = json.loads((STORED / "expected.json").read_text())[name]
    model = Recognizer.load(STORED / f"{name}.safetensors")
    result = model.transcribe(STORED.parent / "version1/seven.flac", n_best=2, threshold=0)
    assert (result.text, result.tags) == (expected["text"], expected["tags"])
    assert model([STORED.parent / "version1/seven.flac"])[0].tolist() == pytest.approx(
        expected["scores"], abs=0.5
    )


@pytest.mark.long
def test_real_strings_of_an4(real):
    corpus = data.load_corpus(real / "an4")
    system = load_system(
        "phones", {"string_speeds": [], "phones.tune": False, "model.num_mixtures": 4}
    )
    model = robustasr.train(
        replace(corpus, train=corpus.train[:-130:2]), system, lexicon=real / "an4/an4.dic"
    )
    held = replace(corpus, test=corpus.train[-60:])
    (score,) = evaluation.evaluate(model, held, [evaluation.Condition(pad=0)])
    assert score.word_error_rate < 18
