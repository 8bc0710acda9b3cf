"""The system `commands`, on synthetic speech; tests/test_real_speech.py has real speech."""

import shutil
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import soundfile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import robustasr
from robustasr import InputError, Recognizer, data, frontend
from robustasr._batching import pad_batch
from robustasr.data.channels import simulated_room
from robustasr.data.clips import Clips
from robustasr.evaluation import Condition, evaluate
from robustasr.frontend.embedding_stream import LOOKAHEAD, EmbeddingStream
from robustasr.frontend.word_span import find_word, with_faint_edges
from robustasr.recognizer import load_system
from robustasr.recognizer.options import Matching
from robustasr.systems.commands.copies import AugmentedClips
from robustasr.systems.commands.model import fuse
from robustasr.training import Augmentation, BaumWelch, CorpusDataModule, run

QUICK = load_system("commands", {"embedding.examples": 16, "model.iterations": 2})


def in_a_row(items, gap=0.8):
    """The recordings with pauses around them, over a faint floor, and where each lies."""
    parts, spans = [torch.zeros(round(gap * 8000))], []
    for item in items:
        word, start = item.read(8000), sum(map(len, parts))
        spans.append((start / 8000, (start + len(word)) / 8000))
        parts += [word, parts[0]]
    audio = torch.cat(parts)
    return audio + 3e-4 * torch.randn(len(audio), generator=torch.Generator().manual_seed(0)), spans


@pytest.fixture(scope="module")
def mixed(synthetic):
    """All ten digits by three unseen voices, of which the model knows three."""
    items = sorted(synthetic.test, key=lambda item: item.path.stem.partition("-")[2])
    return items[:10] + items[40:50] + items[-10:]


def test_it_spots_its_words_with_their_times_and_no_others(trained, mixed):
    model, (audio, spans) = trained("commands"), in_a_row(mixed)
    wanted = [
        (u.text, *span) for u, span in zip(mixed, spans, strict=True) if u.text in model.words
    ]
    found = model.spot(audio)
    assert [word.text for word in found] == [text for text, *_ in wanted]
    for word, (_, start, end) in zip(found, wanted, strict=True):
        assert (word.start, word.end) == pytest.approx((start, end), abs=0.2)


def test_it_refuses_other_words_that_robust_accepts(trained, synthetic, small):
    others = [item for item in synthetic.test if item not in small.test]
    commands, robust = (
        evaluate(trained(name), small, [Condition()], impostors=others)[0].rejection
        for name in ("commands", "robust")
    )
    assert commands.right.percent > 90
    assert commands.refused.percent > max(85, robust.refused.percent)


def test_spotting_depends_on_no_level_but_the_local_one(trained, mixed):
    model, (audio, _) = trained("commands"), in_a_row(mixed[:10])
    bang = torch.cat([1000 * torch.randn(8000), torch.zeros(24000)])
    found = [
        (word.text, round(word.end - 4, 2)) for word in model.spot(torch.cat([bang, audio / 100]))
    ]
    assert found == [(word.text, word.end) for word in model.spot(audio)] != []


@pytest.mark.parametrize(
    "audio", [torch.zeros(0), torch.ones(10), torch.zeros(900), torch.ones(30000)]
)
def test_nothing_is_spotted_in_nothing(trained, audio):
    assert trained("commands").spot(audio) == []
    assert trained("commands").spot(audio + torch.randn_like(audio)) == []


@settings(max_examples=10)
@given(size=st.integers(200, 30_000), cuts=st.sets(st.integers(30, 100), max_size=6))
def test_the_embedding_of_a_stream_is_that_of_the_whole(speech, size, cuts):
    embedding = frontend.build("embedding", inner_layers=True).embedding
    audio = (speech.repeat(9) * torch.logspace(0, -2, 9 * len(speech)))[:size]
    stream = EmbeddingStream(embedding, margin=2)
    padded, heard = torch.nn.functional.pad(audio, (stream.lead, stream.tail)), stream.lead + size
    steps, memory, pieces = padded.unfold(0, stream.size, stream.size), stream.new_memory(), []
    for piece in steps.tensor_split([n for n in sorted(cuts) if n * stream.size <= heard]):
        pieces.append(stream.advance(piece, torch.tensor([heard]), memory))
        heard -= piece.numel()
    log_mel, _ = embedding.log_mel(audio[None], torch.tensor([size]), 2, LOOKAHEAD)
    assert_close(
        torch.cat(pieces)[stream.idle :], embedding.encoder(log_mel)[0], atol=2e-3, rtol=1e-4
    )


def test_one_recording_of_one_word_is_enough_to_start(small, mixed):
    seven = next(item for item in small.train if item.text == "seven")
    model = robustasr.train(data.Corpus("one", [seven]), "commands")
    audio, spans = in_a_row(mixed)
    surest = sorted(model.spot(audio), key=lambda word: -word.confidence)[:2]
    starts = [start for u, (start, _) in zip(mixed, spans, strict=True) if u.text == "seven"]
    assert [min(abs(word.start - start) for start in starts) < 0.2 for word in surest] == [True] * 2


def test_the_gaussians_count_for_more_in_noise(trained, speech):
    model, generator = trained("commands"), torch.Generator().manual_seed(0)
    batch = pad_batch(
        [data.mix(speech, 8000, generator, data.Noise("white"), s, 0.25) for s in (40, 0)]
    )
    heard = model.acoustic_model.both_scores(*batch)
    clean, noisy = -fuse(torch.eye(2).expand(2, 2, 2), heard.quality, model.embedded.trust)
    assert noisy[1] / noisy[0] > 1.5 * clean[1] / clean[0]


@pytest.mark.parametrize("given_as", ["folder", "option"])
def test_the_users_background_is_refused_and_is_no_word(given_as, small, cli):
    """Other recordings of a word are the hardest background that there can be."""
    sevens = [item for item in small.train if item.text == "seven"]
    for folder, items in (
        ("words/seven", sevens[:3]),
        ("words/one", small.train[:9:3]),
        ("talk", sevens[3:]),
    ):
        Path(folder).mkdir(parents=True)
        for item in items:
            shutil.copy(item.path, folder)
    command = ["train", "words", "--system", "commands", "--set", "embedding.examples=12"]
    assert cli(*command, "--out", "plain").status == 0
    if given_as == "folder":
        shutil.move("talk", "words/Not_Wake_Word")
    result = cli(*command, "--out", "told", *["--background", "talk"] * (given_as == "option"))
    assert ("Background, and not a word" in result.out) == (given_as == "folder")
    plain, told = Recognizer.load("plain"), Recognizer.load("told")
    assert told.words == ["one", "seven"]
    batch = pad_batch([item.read(8000) for item in sevens[3:]])
    assert (told.embedded(*batch) < plain.embedded(*batch) - 0.03)[:, 1].all()


def test_the_users_noise_is_trained_in(small, tmp_path):
    few, time = replace(small, train=small.train[:6]), torch.arange(16000) / 8000
    siren = sum(
        (2 * torch.pi * k * (400 * time + 30 * (9 * time).sin())).sin() for k in (1, 2, 3, 5)
    )
    soundfile.write(tmp_path / "siren.wav", siren / 5, 8000)
    noise, generator = data.Noise(tmp_path / "siren.wav"), torch.Generator().manual_seed(0)
    batch = pad_batch([data.mix(u.read(8000), 8000, generator, noise, 0, 0.25) for u in small.test])
    plain, told = (
        robustasr.train(few, QUICK, noises=noises).embedded(*batch).amax(1).mean()
        for noises in ([], [tmp_path / "siren.wav"])
    )
    assert told > plain + 0.02


def test_lightning_gives_the_model_that_train_gives(small, tmp_path):
    few = replace(small, train=small.train[:6])
    module = BaumWelch(QUICK, source := CorpusDataModule.from_corpus(few, QUICK))
    run(module, source, module.epochs, tmp_path)
    assert_close(module.recognizer.state_dict(), robustasr.train(few, QUICK).state_dict())
    with pytest.raises(InputError, match="must be made for commands"):
        BaumWelch(QUICK, CorpusDataModule.from_corpus(few, "mfcc"))
    with pytest.raises(InputError, match="no augmentation"):
        BaumWelch(QUICK, CorpusDataModule(source.examples, augmentation=Augmentation(8000)))


def test_a_checkpoint_of_an_earlier_matching_is_finished_as_it_was(small, tmp_path, monkeypatch):
    source = CorpusDataModule.from_corpus(replace(small, train=small.train[:6]), QUICK)
    with monkeypatch.context() as earlier:
        earlier.setattr("robustasr.systems.commands.preparation._MATCHING", Matching())
        earlier.setattr("robustasr.systems.commands.background._DIRECTIONS", 0)
        whole = BaumWelch(QUICK, source)
        run(whole, source, whole.epochs, tmp_path / "whole")
        with pytest.warns(UserWarning, match="stops Baum-Welch"):
            run(BaumWelch(QUICK, source), source, whole.epochs - 2, tmp_path / "begun")
    run(resumed := BaumWelch(QUICK, source), source, whole.epochs, tmp_path / "begun")
    assert resumed.recognizer.config == whole.recognizer.config
    assert_close(resumed.recognizer.state_dict(), whole.recognizer.state_dict())


def test_half_a_phrase_is_a_near_miss_that_training_learns(small, tmp_path, monkeypatch):
    by_word = {w: [u.read(8000) for u in small.train if u.text == w] for w in ("zero", "seven")}
    phrases = [torch.cat(pair) for pair in zip(*by_word.values(), strict=True)]
    for number, phrase in enumerate(phrases[:4]):
        soundfile.write(tmp_path / f"{number}.wav", phrase, 8000)
    items = [data.Utterance(path, "zero seven") for path in tmp_path.iterdir()]

    def lead_of_the_whole():
        embedded = robustasr.train(data.Corpus("phrase", items), QUICK).embedded
        halves = by_word["zero"][4:12] + by_word["seven"][4:12]
        return embedded(*pad_batch(phrases[4:12])).mean() - embedded(*pad_batch(halves)).mean()

    now = lead_of_the_whole()
    monkeypatch.setattr("robustasr.systems.commands.background._DIRECTIONS", 0)
    without_background = lead_of_the_whole()
    monkeypatch.setattr(
        "robustasr.systems.commands.preparation._MATCHING", Matching(background_weight=0.6)
    )
    assert now > without_background + 0.005 > lead_of_the_whole() + 0.01


def test_training_needs_the_extra_and_the_model_does_not(trained, speech, cli, monkeypatch):
    trained("commands").save("model")
    soundfile.write("seven.wav", speech, 8000)
    monkeypatch.setitem(sys.modules, "livekit", None)
    refused = cli("train", "synthetic", "--system", "commands", "--out", "other")
    assert (refused.status, refused.err.count("\n")) == (1, 1)
    assert 'pip install ".[commands]"' in refused.err
    (row,) = cli("spot", "model", "seven.wav", "--json").rows
    assert (row["file"], list(row["words"][0])) == (
        "seven.wav",
        ["text", "start", "end", "confidence"],
    )
    assert cli("spot", "model", "seven.wav", "--threshold", 1, "--json").rows[0]["words"] == []


def test_other_systems_point_to_commands(trained, small, speech, model_file, cli):
    soundfile.write("seven.wav", speech, 8000)
    spotted = cli("spot", model_file, "seven.wav")
    assert spotted.out.split()[:2] == ["seven.wav", "seven"]
    assert "--system commands" in spotted.err
    assert "--system commands" in cli("train", "synthetic", "--out", "model").err
    assert (
        "use the system commands"
        in cli("train", "synthetic", "--out", "m", "--background", "seven.wav").err
    )


def test_evaluate_reports_impostors_and_false_alarms(trained, small, mixed, cli):
    trained("commands").save("model")
    for name, items in (("words", small.test[:6]), ("others", mixed)):
        Path(f"{name}.csv").write_text(
            "file,text\n" + "".join(f"{u.path},{u.text}\n" for u in items)
        )
    # Two "sevens" that no transcript tells of must count as false alarms.
    audio, _ = in_a_row([item for item in mixed[:20] if item.text in ("seven", "four")])
    soundfile.write("talk.wav", audio, 8000)
    command = [
        "evaluate",
        "model",
        "words.csv",
        "--impostors",
        "others.csv",
        "--background",
        "talk.wav",
    ]
    (row,) = cli(*command, "--snr", "clean", "--json", "--out", "results").rows
    assert (row["impostors"], row["missed"], row["false_alarms"]) == (21, 0, 2)
    assert row["false_alarms_per_hour"] == pytest.approx(2 * 3600 * 8000 / len(audio), rel=1e-3)
    assert Path("results/detection.png").exists()
    assert "missed at 1 an hour" in cli(*command, "--snr", "clean").out


def test_a_word_is_found_apart_from_a_click_and_a_phrase_keeps_its_pause(speech):
    audio = 1e-3 * torch.randn(40_000)
    audio[2000:2040] += 1.0
    for start in (12_000, 16_000 + len(speech)):
        audio[start : start + len(speech)] += speech
    assert find_word(audio, 8000) == pytest.approx((12_000, 16_000 + 2 * len(speech)), abs=1000)


def test_copies_are_seeded_and_differ_in_speed_and_room(small):
    clips = Clips(small.train[:1], 8000)
    copies = AugmentedClips(clips, examples=20, seed=0)
    assert [len(copies[n]) for n in range(20)] == copies.lengths
    assert max(copies.lengths) > 1.05 * min(copies.lengths)
    tails = torch.stack([copies[n][-2000:-1200].std() for n in range(20)])
    assert tails[0] < 1e-3 < 1e-2 < tails.max()
    assert torch.equal(AugmentedClips(clips, 20, seed=0)[7], copies[7])


def vowel(samples):
    phase = 2 * torch.pi * 125 * torch.arange(samples) / 8000
    return 0.1 * sum((k * phase).sin() / k**2 for k in range(1, 12))


def test_a_faint_hiss_at_the_edge_belongs_to_the_word():
    audio = 1e-4 * torch.randn(16_000)
    audio[4000:8000] += vowel(4000)
    assert with_faint_edges(audio, find_word(audio, 8000), 8000)[1] == pytest.approx(8000, abs=300)
    audio[8000:9100] += 2e-4 * torch.randn(1102).diff(2)
    span = find_word(audio, 8000)
    assert (span[1], with_faint_edges(audio, span, 8000)[1]) == pytest.approx((8000, 9100), abs=300)


def test_some_copies_of_a_phrase_get_a_pause_where_it_is_quietest(tmp_path, monkeypatch):
    monkeypatch.setattr("robustasr.systems.commands.copies._IN_ROOMS", 0)
    audio = torch.nn.functional.pad(vowel(6000), (2000, 2000))
    audio[4000:4300] *= 0.3
    soundfile.write(tmp_path / "two.wav", audio, 8000)
    word, phrase = (
        AugmentedClips(Clips([data.Utterance(tmp_path / "two.wav", text)], 8000), 20, seed=0)
        for text in ("lightson", "lights_on")
    )
    longer = [n for n in range(20) if phrase.lengths[n] > word.lengths[n] + 500]
    assert 2 <= len(longer) <= 10
    for n in longer:
        levels = phrase[n][phrase.margin + 400 : -phrase.margin - 400].unfold(0, 200, 20).std(1)
        assert 400 + 20 * int((levels < 0.002).nonzero()[0]) == pytest.approx(2300, abs=450)


def test_simulated_rooms_decay_at_the_stated_rates():
    generator = torch.Generator().manual_seed(0)
    energies = torch.stack([simulated_room(8000, generator) for _ in range(40)]).square()
    fall = 10 * (energies[:, 400:1200].sum(1) / energies[:, 1200:2000].sum(1)).log10()
    seconds = 0.1 * 60 / fall
    assert 0.07 < seconds.min() < 0.3 < 0.7 < seconds.max() < 1.4
