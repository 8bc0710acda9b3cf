import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from robustasr import InputError
from robustasr._runtime.resampling import Resampler
from robustasr.data.resampling import resample


def heard(stream, pieces):
    return [word for piece in pieces for word in stream.push(piece)] + stream.flush()


def assert_same(words, expected):
    assert [(w.text, w.start, w.end) for w in words] == [(w.text, w.start, w.end) for w in expected]
    assert [w.confidence for w in words] == pytest.approx(
        [w.confidence for w in expected], abs=1e-3
    )


@pytest.mark.parametrize("name", ["commands", "robust"])
@settings(max_examples=4)
@example(sizes=[1])
@example(sizes=[480_000])
@given(sizes=st.lists(st.integers(1, 9) | st.integers(500, 30_000), min_size=1, max_size=5))
def test_the_size_of_the_pieces_does_not_matter(name, sizes, trained, talk):
    model, (audio, texts, _) = trained(name), talk
    audio = audio.repeat(7) if sizes == [480_000] else audio[: 24_000 if max(sizes) < 9 else None]
    cuts = np.cumsum(sizes * (len(audio) // sum(sizes)), dtype=int).tolist()
    expected = model.spot(audio)
    assert_same(heard(model.stream(), audio.tensor_split(cuts)), expected)
    assert [word.text for word in expected][:5] == texts[: len(expected)] != []


@pytest.mark.parametrize(("name", "most"), [("commands", 0.8), ("robust", 2.2)])
def test_a_word_comes_as_soon_as_it_is_settled(name, most, trained, talk):
    audio, _, ends = talk
    stream = trained(name).stream()
    times = [(n + 1) / 100 for n, piece in enumerate(audio.split(80)) for _ in stream.push(piece)]
    assert all(0 < time - end < most for time, end in zip(times, ends, strict=True))
    assert stream.flush() == []


@pytest.mark.parametrize("name", ["commands", "robust"])
def test_a_stream_follows_the_level_and_the_noise(name, trained, talk):
    audio, texts, _ = talk
    pieces = [audio / 100, audio + 0.004 * torch.randn(len(audio)), audio / 10]
    assert [word.text for word in heard(trained(name).stream(), pieces)] == texts * 3


def test_every_form_of_samples_gives_the_same(trained, talk):
    model, audio = trained("commands"), talk[0]
    integers = (audio * 32768).numpy().astype("<i2")
    data, reused = integers.tobytes(), np.zeros(500, np.float32)

    def through_one_buffer():
        for piece in audio.split(500):
            reused[: len(piece)] = piece.numpy()
            yield reused[: len(piece)]

    for pieces in (
        [integers],
        [integers.astype(">i4") << 16],
        [torch.from_numpy(integers)],
        [np.stack([audio.double().numpy()] * 2, 1)],
        (data[n : n + 4001] for n in range(0, len(data), 4001)),
        through_one_buffer(),
    ):
        assert_same(heard(model.stream(), pieces), model.spot(audio))


def test_audio_at_another_rate(trained, talk):
    model, wide = trained("commands"), resample(talk[0], 8000, 44100)
    assert_same(
        heard(model.stream(44100), wide.split(3000)), model.spot(resample(wide, 44100, 8000))
    )


@given(st.sampled_from([4000, 11025, 16000, 48000]), st.lists(st.integers(0, 5000), max_size=8))
def test_resampling_in_pieces_equals_resampling_the_whole(rate, cuts):
    audio, resampler = torch.randn(5000), Resampler(rate, 8000)
    *earlier, last = np.split(audio.numpy(), sorted(cuts))
    pieces = [*map(resampler.push, earlier), resampler.finish(last)]
    assert_close(torch.from_numpy(np.concatenate(pieces)), resample(audio, rate, 8000))


def test_no_frame_is_encoded_twice_and_little_is_kept(trained, talk, monkeypatch):
    model, sizes = trained("commands"), []
    encoder = model.embedded.embedding.encoder
    advance = encoder.advance
    stream = model.stream()
    monkeypatch.setattr(encoder, "advance", lambda x, m: sizes.append(x.shape[1]) or advance(x, m))
    for piece in talk[0].split(2000):
        stream.push(piece)
    assert sum(sizes) == pytest.approx(len(talk[0]) / 80 + 35, abs=30)
    assert len(stream._finder.samples) < 320


@pytest.mark.parametrize("name", ["commands", "robust"])
def test_streams_share_a_recogniser_across_threads(name, trained, talk):
    model, together, threads = trained(name), threading.Barrier(3), torch.get_num_threads()
    audios = [talk[0][start:] for start in (0, 14_000, 30_000)]

    def listen(audio):
        together.wait()
        return heard(model.stream(), audio.split(2000))

    with ThreadPoolExecutor(3) as pool:
        for words, audio in zip(pool.map(listen, audios), audios, strict=True):
            assert_same(words, model.spot(audio))
    assert torch.get_num_threads() == threads


def test_small_work_runs_on_one_thread(trained, speech):
    model, seen, before = trained("robust"), [], torch.get_num_threads()
    hook = model.extractor.register_forward_hook(lambda *_: seen.append(torch.get_num_threads()))
    torch.set_num_threads(2)
    try:
        model.recognize(speech), model.spot(speech), model.recognize(speech.repeat(60, 1))
    finally:
        hook.remove()
        torch.set_num_threads(before)
    assert seen == [1, 1, 2]


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (torch.tensor([0.0, torch.nan]), "NaN"),
        (torch.zeros(2, 4000), "channels"),
        ([0.0, 0.1], "got list"),
        (np.array(["a"]), "real numbers"),
    ],
)
def test_a_bad_piece_is_refused_and_spoils_nothing(samples, message, trained, talk):
    model, (first, second) = trained("commands"), talk[0].chunk(2)
    stream = model.stream()
    words = stream.push(first)
    with pytest.raises(InputError, match=message):
        stream.push(samples)
    assert_same(words + heard(stream, [second]), model.spot(talk[0]))
    with pytest.raises(InputError, match="flushed"):
        stream.push(second)
