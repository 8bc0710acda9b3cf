"""Streams that give events, wait for a sentence to go on, and have their lists replaced."""

import io
import sys

import pytest
import torch

from robustasr import InputError
from robustasr.language import Grammar

RULES = "public <dial> = <first> {a} zero {b} [seven {c}]; <first> = one;"


@pytest.fixture(scope="module")
def model(trained):
    return trained("robust").with_language(grammar=Grammar(RULES))


@pytest.fixture(scope="module")
def say(small):
    """From a text to its samples. A comma is a pause of half a second."""
    words = {item.text: item.read(8000) for item in small.train}

    def say(text):
        audio = torch.cat([words.get(word, torch.zeros(4000)) for word in f", {text}".split()])
        return audio + 1e-3 * torch.randn(len(audio), generator=torch.Generator().manual_seed(0))

    return say


def heard(stream, audio):
    return [word for piece in audio.split(1000) for word in stream.push(piece)] + stream.flush()


def test_results_and_sentences_have_the_intent_and_values(model, say):
    audio = say("one zero , ,")
    for found in model.transcribe(audio), *heard(model.stream(), audio):
        assert (found.intent, found.values, found.slots["a"]) == ("dial", {"a": 1, "b": 0}, "one")


@pytest.mark.parametrize(("pause", "first"), [(0, "one zero"), (2, "one zero seven")])
def test_a_whole_sentence_that_can_go_on_waits_by_an_option(pause, first, model, say):
    patient = model.rebuilt(model.config.with_decoding(continuation_pause=pause))
    assert heard(patient.stream(), say("one zero , , seven , ,"))[0].text == first
    assert [word.text for word in patient.stream().push(say("one zero , , , , ,"))] == ["one zero"]
    assert patient.stream().push(say("one zero seven , , ,"))[0].text == "one zero seven"


def test_a_refusal_has_a_reason_and_candidates_and_never_a_text(model, say):
    audio = say("one zero , , , , one , , , , , , , , , ,")
    sure, unfinished = heard(model.stream(events=True), audio)
    assert (sure.event, sure.text, sure.reason) == ("accepted", "one zero", None)
    assert (unfinished.event, unfinished.text, unfinished.reason) == ("refused", "", "unfinished")
    (refused,) = heard(model.stream(threshold=1, events=True), say("one zero , ,"))
    assert (refused.text, refused.intent, refused.values, refused.slots) == ("", None, {}, {})
    assert [(c.sentence, c.values["a"]) for c in refused.candidates] == [("one zero", 1)]
    assert (
        heard(model.stream(threshold=1), audio) == heard(model.stream(events=True), say(",")) == []
    )


def test_each_wake_word_is_told_and_ends_in_a_sentence_or_a_time_out(
    model, trained, say, cli, monkeypatch
):
    model.with_language(phrases=["one zero"]).save("orders")
    trained("commands").with_language(phrases=["seven"]).save("wake")
    audio = say("seven" + " ," * 16 + " seven , , , one zero , , , seven ,")
    pcm = io.BytesIO((audio * 20_000).short().numpy().tobytes())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(pcm)))
    options = "--after", "wake", "--input", "-", "--raw-rate", 8000, "--events", "--json"
    rows = cli("listen", "orders", *options).rows
    assert [(row["event"], row["text"], row.get("wake_word")) for row in rows] == [
        ("woke", "", "seven"),
        ("timed_out", "", None),
        ("woke", "", "seven"),
        ("accepted", "one zero", None),
        ("woke", "", "seven"),
        ("timed_out", "", None),
    ]
    assert rows[1]["start"] < rows[2]["start"] - 1


def test_a_list_is_replaced_in_the_middle_of_a_sentence(model, say):
    stream, audio = model.stream(), say("seven zero , , ,")
    assert stream.push(audio[:7000]) == []
    with pytest.raises(InputError, match="not in the model's vocabulary"):
        stream.replace_list("first", ["nine"])
    stream.replace_list("first", {"Seven!": "one"})
    assert [word.values["a"] for word in stream.push(audio[7000:])] == ["Seven!"]
    assert [word.values["a"] for word in heard(stream, say("one zero , ,"))] == ["Seven!"]
    assert model.grammar.text == RULES
