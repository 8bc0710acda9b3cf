"""The system `ctc`, with wav2vec 2.0."""

import json
from pathlib import Path

import pytest
import soundfile
import torch

from robustasr import InputError, Recognizer, train
from robustasr.data.resampling import resample
from robustasr.language import LanguageModel
from robustasr.pretrained import ctc
from robustasr.synthesis.voices import Voice

pytest.importorskip("transformers")
pytestmark = pytest.mark.slow
HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def model():
    """Stored by the release that first had this system."""
    return Recognizer.load(HERE / "calibrated/ctc.safetensors")


@pytest.fixture(scope="module")
def seven():
    """One synthetic word, after a pause of half a second."""
    pytest.importorskip("piper")
    voice = Voice("en_US-john-medium")
    word = resample(
        voice.say(voice.pronounce("seven") + ".", 0, 1.2, 0.0), voice.sample_rate, 16000
    )
    audio = torch.nn.functional.pad(word, (8000, 8000))
    return audio + 1e-4 * torch.randn(len(audio), generator=torch.Generator().manual_seed(0))


def test_it_aligns_from_the_command_line_with_no_training(seven, cli):
    soundfile.write("seven.wav", seven.repeat(2), 16000)
    made = cli("train", "--system", "ctc", "--out", "model")
    assert (made.status, "for any words" in made.out) == (0, True)
    text = "Seven, and something else that was never said: 7."
    (row,) = cli("align", "model", "seven.wav", "--text", text, "--out", "out", "--json").rows
    first, *unsaid, last = row["words"]
    assert (first["text"], last["text"]) == ("Seven", "7")
    assert last["start"] - first["start"] == pytest.approx(len(seven) / 16000, abs=0.05)
    assert 0.45 < first["start"] < first["end"] - 0.25 < len(seven) / 16000 - 0.6
    assert [word["end"] - word["start"] for word in unsaid] == [0] * 7
    assert 'the audio lacks "and"' in row["doubt"]


@pytest.mark.long
def test_blocks_leave_the_frames_in_their_places(model, seven, monkeypatch):
    audio, text = seven.repeat(3), "seven seven seven"
    whole = model.align(audio, text).words
    network = model.acoustic_model.speller.network
    frames = len(network(audio))
    monkeypatch.setattr(ctc, "_BLOCK_FRAMES", 45)
    monkeypatch.setattr(ctc, "_CONTEXT_FRAMES", 80)
    assert len([*network.in_blocks([audio])]) > 1
    assert len(network(audio)) == frames
    for given in (audio, audio.split(5000)):
        words = model.checked_alignment(given, text)[0].words
        assert [w.start for w in words] == pytest.approx([w.start for w in whole], abs=0.05)


def test_it_spells_freely_or_follows_a_grammar_or_ngrams(model, seven):
    assert model.recognize(seven)[0].text == "seven"
    digits = model.with_language(phrases=["7", "11"])
    assert digits.recognize(seven)[0].text == "7"
    assert [word.text for word in digits.spot(torch.cat([seven, seven]))] == ["7", "7"]
    assert digits.recognize(0.01 * torch.randn(16000))[0].text == ""
    ngrams = model.with_language(language_model=LanguageModel.estimate(["Seven six"]))
    assert ngrams.transcribe(seven).text == "Seven"


def test_what_it_cannot_use_is_named(model, seven, tmp_path):
    with pytest.raises(InputError, match="cannot spell 'да'"):
        train(system="ctc", phrases=["yes", "да"])
    with pytest.raises(InputError, match="can spell no word"):
        model.align(seven, "да")
    (tmp_path / "config.json").write_text(json.dumps({"architectures": ["BertModel"]}))
    with pytest.raises(InputError, match="is not a CTC checkpoint"):
        train(system="ctc", checkpoint=tmp_path)


def test_the_marks_of_plain_text_part_words(model, seven):
    words = model.align(seven.repeat(4), "_seven_ seven--seven...seven").words
    assert [(word.text, word.end > word.start) for word in words] == [("seven", True)] * 4


def test_a_transcript_past_the_limit_is_refused(model, seven):
    with pytest.raises(InputError, match="the limit is 1000000"):
        model.align(seven, "a " * 1_000_001)


def saved_by_transformers(folder, rate=16000, **changes):
    """A tiny network with random weights, and its processor."""
    import transformers as hf

    (folder / "vocab.json").write_text(json.dumps({"<pad>": 0, "<unk>": 1, "/": 2, "a": 3}))
    tokenizer = hf.Wav2Vec2CTCTokenizer(folder / "vocab.json", word_delimiter_token="/")
    extractor = hf.Wav2Vec2FeatureExtractor(sampling_rate=rate, do_normalize=False)
    hf.Wav2Vec2Processor(extractor, tokenizer).save_pretrained(folder)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
    sizes |= {"intermediate_size": 8, "conv_dim": [8] * 7, "vocab_size": 4}
    network = hf.Wav2Vec2ForCTC(
        hf.Wav2Vec2Config(feat_extract_norm="layer", conv_bias=True, **sizes, **changes)
    )
    network.eval().save_pretrained(folder)
    return network


@pytest.mark.parametrize("adapter", [False, True])
def test_a_checkpoint_is_read_as_transformers_saved_it(adapter, tmp_path):
    theirs, audio = (
        saved_by_transformers(tmp_path, add_adapter=adapter),
        torch.randn(20 * 16000) / 9,
    )
    speller = train(system="ctc", checkpoint=tmp_path).acoustic_model.speller
    expected = theirs(audio[None, :16000]).logits[0].log_softmax(1)
    torch.testing.assert_close(speller.network(audio[:16000]), expected, atol=1e-4, rtol=0)
    assert len(speller.network(audio)) * speller.network.hop / 16000 == pytest.approx(20, abs=0.2)
    assert [text for text, *_ in speller.tokens.words([3, 2, 3])] == ["a", "a"]


def test_a_checkpoint_for_another_rate_is_refused(tmp_path):
    saved_by_transformers(tmp_path, rate=8000)
    with pytest.raises(InputError, match="not for 16000 Hz"):
        train(system="ctc", checkpoint=tmp_path)
