"""The system `whisper`, with the smallest checkpoint, on synthetic speech."""

import io
import json
import math
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import soundfile
import torch
from torch.testing import assert_close

from robustasr import Recognizer, train
from robustasr._runtime.whisper.attention import spoken_words
from robustasr._runtime.whisper.excerpt import excerpt_of
from robustasr._runtime.whisper.token_search import BeamSearch, SearchLimits, run_searches
from robustasr._runtime.whisper.tokens import Alphabet, TokenAutomaton
from robustasr._runtime.whisper.transcribing import Transcriber
from robustasr.evaluation import Condition, compare
from robustasr.evaluation.tables import cell
from robustasr.language import Grammar
from robustasr.pretrained import checkpoints
from robustasr.pretrained.packing import pack_linear_layers
from robustasr.recognizer import load_system
from robustasr.recognizer.decoders import Task

transformers = pytest.importorskip("transformers")
TINY, RATE = "openai/whisper-tiny", 16_000
RULES = "public <a> = <d> {first} <d> {second} <d>; <d> = zero | one | three | five | nine;"
STORED = Path(__file__).with_name("calibrated")


@pytest.fixture(scope="module")
def model():
    return train(system="whisper", grammar=Grammar(RULES), checkpoint=TINY)


def test_the_tree_of_rows_scores_as_transformers_does(model, say):
    checkpoint = model.checkpoint
    sound, texts = excerpt_of(say("five one").numpy()), [(3407, 472), (3407, 11, 472), (472,)]
    network = transformers.WhisperForConditionalGeneration.from_pretrained(TINY)
    features = transformers.WhisperFeatureExtractor.from_pretrained(TINY)(
        sound.samples, sampling_rate=RATE, return_tensors="pt"
    )
    with torch.no_grad():
        found = checkpoint.whisper.scorer([sound.samples], checkpoint.prompt(), True).score(texts)
        for text, own in zip(texts, found, strict=True):
            inputs = torch.tensor([[*checkpoint.prompt(), *text]])
            scores = network(**features, decoder_input_ids=inputs).logits[0, 3:].log_softmax(1)
            expected = scores[range(len(scores)), [*text, network.config.eos_token_id]]
            assert_close(torch.tensor(own), expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("trained_in", [torch.float16, torch.float32])
def test_packing_rounds_no_weight(trained_in):
    network = torch.nn.Sequential(torch.nn.Linear(64, 32), torch.nn.Linear(32, 8, bias=False))
    network, values = network.to(trained_in).float().requires_grad_(False), torch.randn(2, 3, 64)
    expected = network(values)
    pack_linear_layers(network, few_rows=".*")
    assert_close(network(values), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("fault", [None, lambda *_: torch.zeros(1), lambda x, *_: x[..., :8] + 1])
def test_packing_falls_back_where_an_operator_is_missing_or_changed(fault, monkeypatch):
    network, values = torch.nn.Sequential(torch.nn.Linear(64, 8)).half().float(), torch.randn(3, 64)
    expected = network(values)
    monkeypatch.setattr(torch.ops.quantized, "linear_dynamic_fp16", fault, raising=False)
    monkeypatch.setattr(torch.ops.mkldnn, "_linear_pointwise", fault, raising=False)
    pack_linear_layers(network, few_rows=".*")
    assert torch.equal(network(values), expected)


def test_a_wide_beam_finds_the_best_of_all_the_sentences_scored_alone(model, say):
    sentences = [f"{a} {b}" for a in ("one", "nine") for b in ("five", "three", "zero")]
    sound = excerpt_of(say("nine three").numpy())
    alphabet = model.decoder(Task.WORD).transcriber.automaton.alphabet
    marks = [token for token, readings in enumerate(alphabet.readings) if not all(readings)]
    alphabet, words = Alphabet(alphabet.pieces, marks), model.words  # Or spellings have no end.

    def scores(phrases):
        automaton = TokenAutomaton(
            Grammar.of_phrases(phrases).automaton(words), words, alphabet, "en"
        )
        with torch.no_grad():
            step = model.checkpoint.whisper.scorer([sound.samples], model.checkpoint.prompt())
            run_searches(step, [[search := BeamSearch(automaton, SearchLimits(100, 200), 3)]])
        found = search.results()
        return {" ".join(w for w, *_ in spoken_words(f, automaton)): f.score for f in found}

    alone = {text: scores([text])[text] for text in sentences}
    assert scores(sentences) == pytest.approx(alone, abs=1e-3)


def test_a_sentence_has_its_slots_times_and_alternatives(model, say):
    result = model.transcribe(say("five , one , zero"), n_best=3)
    assert (result.text, result.slots) == ("five one zero", {"first": "five", "second": "one"})
    assert len({each.text for each in result.alternatives}) > 1
    ends = [len(say(text)) / RATE - 0.5 for text in ("five", "five , one", "five , one , zero")]
    assert [word.end for word in result.words] == pytest.approx(ends, abs=0.3)


def test_a_batch_gives_what_each_recording_gives_alone(model, say, device):
    model = model.with_language(grammar=model.grammar).to(device)
    batch = [say(text) for text in ("one three five", "nine , , zero one", "three")]
    together = model.recognize(batch, threshold=0)
    alone = [model.recognize(each, threshold=0)[0] for each in batch]
    assert [r.text for r in together] == [r.text for r in alone]
    assert [r.confidence for r in together] == pytest.approx(
        [r.confidence for r in alone], abs=1e-3
    )


@pytest.mark.long
def test_what_was_not_said_is_refused(model, say):
    knock = torch.randn(RATE) * (-torch.arange(RATE) / 400).exp()
    sounds = [torch.zeros(RATE), torch.randn(RATE) / 10, knock / 10]
    assert [result.text for result in model.recognize([say("zero one"), *sounds])] == [""] * 4
    assert model.transcribe(say("five nine three"), phrases=["one zero one"]).text == ""
    anything = model.with_language(grammar=Grammar("public <a> = <ANY>;"))
    assert [result.text for result in anything.recognize(sounds)] == [""] * 3


def test_a_word_that_the_sentence_lacks_counts_against_it_unless_it_is_ignored(model, say):
    audio, short = say("one , , nine three"), model.with_language(phrases=["nine three"])
    refused = short.recognize(audio)[0]
    assert (refused.text, refused.reason in ("extra words", "other words")) == ("", True)
    system = load_system(short.system, {"pretrained.ignored_words": ["1", "one"]})
    (result,) = short.rebuilt(short.config.changed(system=system)).recognize(audio)
    assert (result.text, result.words[0].start > len(say("one")) / RATE - 0.6) == (
        "nine three",
        True,
    )


@pytest.mark.parametrize(
    ("rule", "share"),
    [("five | nine", 0.7), ("(five | nine) {n}", 0.7), ("(five | nine) {n=1}", 1.0)],
)
def test_a_rival_takes_its_share_unless_it_means_the_same(rule, share, model, say, monkeypatch):
    def at_70_to_30(self, texts, free):
        ranked, free = rescored(self, texts, free)
        best = ranked[0].found
        rival = best._replace(score=best.score + math.log(3 / 7), words=((1, best.words[0][1]),))
        return [ranked[0], ranked[0]._replace(found=rival)], free

    def confidence(rule):
        grammar = Grammar(f"public <a> = {rule};")
        return model.transcribe(say("five"), grammar=grammar, threshold=0).confidence

    alone, rescored = confidence("five"), Transcriber._rescored
    monkeypatch.setattr(Transcriber, "_rescored", at_70_to_30)
    assert confidence(rule) == pytest.approx(share * alone, rel=0.01)


def test_free_text_comes_only_for_refused_speech(model, say):
    audio = [say("zero one"), say("five one zero"), torch.zeros(RATE)]
    refused, accepted, silence = model.recognize(audio, free_text=True)
    assert (refused.text, accepted.free_text, silence.free_text) == ("", None, "")
    assert refused.free_text.lower().endswith(("one.", "1."))


def test_a_stream_waits_for_the_rest_of_a_sentence(model, say):
    stream = model.stream()
    assert stream.push(say("five three ,")) == []
    assert stream.partial() == "five three"
    (sentence,) = stream.push(say("one , ,"))
    assert (sentence.text, sentence.slots["second"]) == ("five three one", "three")
    assert stream.push(say("three nine , , , , , , ,")) + stream.flush() == []


def test_listen_hears_one_sentence_after_each_wake_word(model, trained, say, cli, monkeypatch):
    model.with_language(phrases=["three nine", "nine three"]).save("orders")
    trained("commands").with_language(phrases=["seven"]).save("wake")
    audio = say("nine three , , , seven three nine , , , nine three , ,")
    pcm = io.BytesIO((audio * 20_000).short().numpy().tobytes())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(pcm)))
    heard = cli("listen", "orders", "--after", "wake", "--input", "-", "--raw-rate", RATE, "--json")
    assert [row["text"] for row in heard.rows] == ["three nine"]


def test_the_command_line_goes_from_a_grammar_to_scored_slots(say, cli):
    Path("code.gram").write_text(RULES)
    soundfile.write("a.wav", say("nine three one"), RATE)
    Path("test.csv").write_text("file,first,second\na.wav,nine,three\nb.wav,five,three\n")
    shutil.copy("a.wav", "b.wav")
    options = "--grammar", "code.gram", "--language", "en", "--checkpoint", TINY
    assert cli("train", "--system", "whisper", *options, "--out", "model").status == 0
    assert Path("model").stat().st_size < 20_000
    assert Recognizer.load("model").system.pretrained.revision == checkpoints.PINNED[TINY]
    (row,) = cli("recognize", "model", "a.wav", "--json").rows
    assert row["slots"] == {"first": "nine", "second": "three"}
    (row,) = cli("evaluate", "model", "test.csv", "--snr", "clean", "--json").rows
    assert (row["correct"], row["count"], row["accuracy_at_threshold"]) == (1, 2, 50)


def test_a_folder_serves_as_a_checkpoint(say, tmp_path):
    folder = shutil.copytree(checkpoints.locate(TINY, checkpoints.PINNED[TINY]), tmp_path / "own")
    own = train(system="whisper", phrases=["five", "one"], checkpoint=folder)
    assert own.recognize(say("five"))[0].text == "five"


def test_a_teachers_heads_and_a_list_of_ends_are_understood(say, tmp_path):
    folder = shutil.copytree(checkpoints.locate(TINY, checkpoints.PINNED[TINY]), tmp_path / "own")
    settings = checkpoints.read_json(file := folder / "generation_config.json")
    changes = {"alignment_heads": [[1, 0], [25, 6]], "eos_token_id": [settings["eos_token_id"]]}
    file.write_text(json.dumps(settings | changes))
    own = train(system="whisper", phrases=["five", "one"], checkpoint=folder)
    assert own.recognize(say("five"))[0].text == "five"


def test_each_lack_gets_one_line(model, cli, monkeypatch):
    def error(*arguments):
        result = cli(*arguments)
        assert (result.status, result.err.count("\n")) == (1, 1)
        return result.err

    def no_network(name, local_files_only=False, **_):
        raise (FileNotFoundError if local_files_only else ConnectionError)("no route")

    model.save("model")
    Path("phrases.txt").write_text("one\n")
    soundfile.write("long.wav", torch.randn(31 * RATE) / 10, RATE)
    make = "train", "--system", "whisper", "--out", "new", "--checkpoint", TINY
    assert "long.wav" in error("recognize", "model", "long.wav")
    assert "at most 30 s" in error("recognize", "model", "long.wav")
    assert "cannot align" in error("align", "model", "long.wav", "--text", "hello", "--out", "x")
    assert "needs a grammar or phrases" in error(*make)
    assert "lacks the language 'xx'" in error(*make, "--phrases", "phrases.txt", "--language", "xx")
    monkeypatch.setattr("huggingface_hub.snapshot_download", no_network)
    assert "is not in the cache" in error(*make, "--phrases", "phrases.txt")


def test_a_stored_model_still_gives_its_output(say):
    stored = Recognizer.load(STORED / "whisper.safetensors")
    (result,) = stored.recognize(say("five"))
    assert (result.text, result.slots) == ("five", {"digit": "five"})
    assert result.confidence == pytest.approx(0.88, abs=0.01)


def test_a_comparison_with_word_models_has_one_measure(small):
    few = replace(small, test=small.test[:2])
    whisper = load_system("whisper", {"pretrained.checkpoint": TINY})
    scores = compare(["mfcc", whisper], few, [Condition()])
    assert [cell(each).split()[0] for each in scores] == [f"{x.accuracy:.1f}" for x in scores]
    assert not any(each.connected for each in scores)
