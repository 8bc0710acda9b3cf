"""`compare`: seeds, channels, bands, trained models, its files, resuming and several processes."""

import csv
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

import robustasr
from robustasr import InputError, Recognizer
from robustasr.evaluation import (
    Condition,
    Score,
    compare,
    degradation,
    evaluate,
    experiments,
    grid,
    write_report,
)
from robustasr.evaluation.tables import pivot
from robustasr.recognizer import load_system
from robustasr.training.procedure import Training

QUICK = {"model.iterations": 1, "model.num_mixtures": 1}
SYSTEMS = [load_system(name, QUICK) for name in ("mfcc", "lpcc")]
NOISY = [Condition("car", -5)]


def rows_of(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def trainings(monkeypatch):
    """The name, the seed and the examples of each training that `compare` does."""
    done, fit = [], Training.fit

    def noted(self, examples, request):
        done.append((self.system.name, examples.seed, examples))
        return fit(self, examples, request)

    monkeypatch.setattr(Training, "fit", noted)
    return done


def test_a_recording_gets_each_noise_once_for_all_systems_and_snrs(small, monkeypatch):
    made, ingredients = [], degradation.ingredients
    monkeypatch.setattr(degradation, "ingredients", lambda *a: made.append(a) or ingredients(*a))
    conditions = grid(["white", "car"], [5, -5])
    shared = compare(SYSTEMS, small, conditions)
    assert len(made) == 2 * len(small.test)
    monkeypatch.setattr(experiments, "_KEPT_BYTES_FOR_SEVERAL", 0)
    afresh = compare(SYSTEMS, small, conditions)
    assert len(made) == (2 + 8) * len(small.test)
    assert [score.hypotheses for score in shared] == [score.hypotheses for score in afresh]


def test_several_seeds_are_the_runs_of_each_seed_in_turn(small):
    (both,) = compare(SYSTEMS[:1], small, NOISY, seed=4, seeds=2)
    alone = [compare(SYSTEMS[:1], small, NOISY, seed=seed)[0] for seed in (4, 5)]
    assert (both.seeds, both.count) == ((4, 5), len(small.test))
    assert alone[0].hypotheses != alone[1].hypotheses
    assert both.hypotheses == alone[0].hypotheses + alone[1].hypotheses


def test_the_command_writes_what_a_paper_needs(cli):
    options = "--seeds 2 --seed 3 --noise car --snr clean 0"
    result = cli("compare", "synthetic", "--systems", "mfcc", "dtw", *options.split())
    assert "2 seeds, 4 test speakers" in result.out
    heard, summary = rows_of("results/hypotheses.csv"), rows_of("results/summary.csv")
    assert len(heard) == 2 * 2 * 2 * 120
    assert all(Path(row["recording"]).name.startswith(row["said"]) for row in heard)
    assert {row["seed"] for row in heard} == {"3", "4"}
    for row in summary:
        own = [x for x in heard if (x["system"], x["noise"]) == (row["system"], "car")]
        right = 100 * np.mean([x["said"] == x["heard"] for x in own])
        assert float(row["low"]) < float(row["accuracy"]) < float(row["high"])
        assert float(row["accuracy"]) == pytest.approx(right, abs=0.005)
        for shown in (result.out, *(Path(f"results/table.{x}").read_text() for x in ("md", "tex"))):
            assert f"{right:.1f} (" in shown
    (pair,) = rows_of("results/pairs.csv")
    gain = float(summary[1]["accuracy"]) - float(summary[0]["accuracy"])
    assert float(pair["gain"]) == pytest.approx(gain, abs=0.011)
    record = json.loads(Path("results/provenance.json").read_text())
    assert (record["seeds"], list(record["systems"])) == ([3, 4], ["mfcc", "dtw"])
    assert record["systems"]["dtw"]["options"]["model"]["num_templates"] == 24
    assert [each["snr"] for each in record["test"]["conditions"]] == [None, 0]
    root = Path(robustasr.__file__).parents[1]
    if (root / ".git").exists():
        head = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=root, text=True)
        assert record["commit"].removesuffix("-dirty") == head.strip()
    assert Path("results/differences.png").read_bytes().startswith(b"\x89PNG")


def test_names_stay_text_in_markdown_and_latex(tmp_path):
    write_report(tmp_path, [Score("*a|b_c & 5%", Condition(), ["x"], ["x"])], "my_corpus")
    assert r"| \*a\|b\_c & 5% |" in (tmp_path / "table.md").read_text()
    latex = (tmp_path / "table.tex").read_text()
    assert r"{*}a\textbar{}b\_c \& 5\% & none & 100.0" in latex
    assert r"\caption{my\_corpus. Accuracy in \% of" in latex


@pytest.mark.parametrize(
    "other", [{"channel": "cabin-42"}, {"pad": 1.0}, {"speech_level": "active"}]
)
def test_no_setting_overwrites_the_cells_of_another(other):
    conditions = [*grid(["white"], [None, 0]), *grid(["white"], [None, 0], **other)]
    scores = [
        Score("x", each, ["a"] * 4, ["a"] * n + ["b"] * (4 - n))
        for n, each in enumerate(conditions)
    ]
    _, first, second = pivot(scores)
    assert [cell.split()[0] for cell in (*first[3:], *second[3:])] == [
        "0.0",
        "25.0",
        "50.0",
        "75.0",
    ]
    assert first[1] != second[1]


@pytest.mark.parametrize(
    ("line", "channels"),
    [
        ("MODEL synthetic --channel none cabin-26", ["none", "cabin-26"]),
        ("--channel cabin-26 --channel cabin-76 MODEL synthetic", ["cabin-26", "cabin-76"]),
        ("--channel cabin-26 MODEL synthetic", ["cabin-26"]),
    ],
)
def test_channels_on_the_command_line(line, channels, cli, trained):
    trained("mfcc").save("MODEL")
    result = cli("evaluate", *line.split(), "--snr", "clean", "--json")
    assert [row["channel"] for row in result.rows] == channels


def test_a_condition_that_is_listed_twice_is_named_and_counted_once(small, trained, tmp_path):
    with pytest.warns(UserWarning, match='listed twice.*"white, 0 dB"'):
        assert len(grid(["white"], [0, 5, 0.0])) == 2
    with pytest.warns(UserWarning, match='listed twice.*"car, -5 dB"'):
        first, second = compare([trained("mfcc")], small, NOISY * 2, out=tmp_path)
    assert first == second
    assert len(rows_of(tmp_path / "results.csv")) == 1
    with pytest.raises(InputError, match="two channels are both called room"):
        grid([], [None], channel=["a/room.wav", "b/room.wav"])


def test_systems_of_two_rates_hear_the_same_band_and_snr(small, trainings, monkeypatch):
    heard, recognize = {}, Recognizer.recognize

    def noted(self, waveforms, lengths, **options):
        heard.setdefault(self.sample_rate, waveforms[0, : lengths[0]])
        return recognize(self, waveforms, lengths, **options)

    def share_above_4_khz(samples):
        power = torch.fft.rfft(samples).abs().square()
        return power[len(power) * 21 // 40 :].sum() / power.sum()

    monkeypatch.setattr(Recognizer, "recognize", noted)
    wide = load_system("mfcc", QUICK | {"name": "wide", "frontend.sample_rate": 16000})
    parts = {
        name: [(item.read(16000), 16000, item.text) for item in small.part(name)]
        for name in ("train", "test")
    }
    with pytest.warns(UserWarning, match="all hear the band up to 4000 Hz"):
        compare([SYSTEMS[0], wide], parts, [Condition("white", 0)], train_noises=["white"])
    assert float(heard[16000].var() / heard[8000].var()) == pytest.approx(1, rel=0.03)
    assert share_above_4_khz(heard[16000]) < 1e-3
    clips = trainings[1][2].clips
    assert max(share_above_4_khz(clips[n]) for n in range(10)) < 1e-3

    heard.clear()  # Nor does a model alone get noise above the band of the recordings.
    narrow = [(item.read(8000), 8000, item.text) for item in small.test[:2]]
    evaluate(robustasr.train(small, wide), narrow, [Condition("white", 0)])
    assert share_above_4_khz(heard[16000]) < 1e-3


def test_trained_models_and_files_are_tested_as_they_are(small, trained, tmp_path, trainings):
    model = trained("mfcc")
    model.save(tmp_path / "mine.safetensors")
    scores = compare([model, tmp_path / "mine.safetensors", SYSTEMS[0]], small, NOISY, seeds=2)
    assert [each.system for each in scores] == ["mfcc (1)", "mine", "mfcc"]
    assert [run[:2] for run in trainings] == [("mfcc", 0), ("mfcc", 1)]
    expected = [evaluate(model, small, NOISY, seed=seed)[0].hypotheses for seed in (0, 1)]
    assert scores[0].hypotheses == scores[1].hypotheses == expected[0] + expected[1]
    assert [each.training for each in scores[1:]] == ["clean, one model for all seeds", "clean"]


def test_a_missing_file_is_refused_before_any_training(small, trainings):
    for systems, conditions, noises in [
        ([*SYSTEMS, "lost.safetensors"], NOISY, []),
        (SYSTEMS, [Condition("lost.wav", 0)], []),
        (SYSTEMS, NOISY, ["lost.wav"]),
    ]:
        with pytest.raises(InputError, match="lost"):
            compare(systems, small, conditions, train_noises=noises)
    assert trainings == []


def test_an_interrupted_comparison_resumes(small, tmp_path, trainings, monkeypatch):
    options = {"seeds": 2, "impostors": [replace(small.train[0], text="other")]}
    whole = compare(SYSTEMS, small, NOISY, **options)
    fit = Training.fit

    def interrupted(self, examples, request):
        if (self.system.name, examples.seed) == ("lpcc", 1):
            raise KeyboardInterrupt
        return fit(self, examples, request)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Training, "fit", interrupted)
        compare(SYSTEMS, small, NOISY, out=tmp_path, **options)
    trainings.clear()
    assert compare(SYSTEMS, small, NOISY, out=tmp_path, **options) == whole
    assert [run[:2] for run in trainings] == [("lpcc", 1)]
    assert whole[0].rejection is not None


def test_no_old_run_is_taken_for_a_changed_one(small, tmp_path, trainings):
    noise = str(tmp_path / "fan.wav")

    def trains(system=SYSTEMS[0], corpus=small, snr=0):
        trainings.clear()
        compare([system], corpus, [Condition(noise, snr)], out=tmp_path / "out")
        return bool(trainings)

    soundfile.write(noise, 0.1 * torch.randn(8000), 8000)
    assert [trains(), trains()] == [True, False]
    assert trains(system=load_system(SYSTEMS[0], {"frontend.order": 9}))
    assert trains(corpus=replace(small, train=small.train[1:]))
    assert trains(snr=1)
    soundfile.write(noise, 0.1 * torch.randn(8000), 8000)
    assert [trains(), trains()] == [True, False]
    for path in (tmp_path / "out/runs").iterdir():
        path.write_bytes(path.read_bytes()[:50])
    assert trains()


@pytest.mark.long
def test_under_torchrun_the_ranks_share_the_runs_and_change_no_result(tmp_path, monkeypatch):
    script = tmp_path / "noting.py"
    script.write_text(
        "import os, sys\n"
        "from robustasr.cli import main\n"
        "from robustasr.training.procedure import Training\n"
        "def noted(*arguments, fit=Training.fit):\n"
        # One write, since the pieces of two processes' `print` can interleave.
        "    os.write(2, f'trained by {os.environ.get(\"RANK\")}\\n'.encode())\n"
        "    return fit(*arguments)\n"
        "Training.fit = noted\n"
        "sys.exit(main())\n"
    )
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)  # Only torchrun then keeps to one thread.
    arguments = [script, "compare", "--systems", "mfcc", "osalpc", "--seeds", "2", "--snr", "5"]
    torchrun = ["-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1"]
    alone, shared = (
        subprocess.run(
            [sys.executable, *start, *arguments, "--out", tmp_path / name],
            capture_output=True,
            text=True,
            check=True,
            timeout=600,
        )
        for name, start in (("alone", []), ("shared", [*torchrun, "--nproc-per-node", "2"]))
    )
    assert [shared.stderr.count(f"trained by {rank}") for rank in (0, 1)] == [2, 2]
    assert shared.stdout == alone.stdout
    for name in ("hypotheses.csv", "summary.csv"):
        assert rows_of(tmp_path / "shared" / name) == rows_of(tmp_path / "alone" / name)
