"""Every benchmark is in the index, and still runs."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SCRIPTS = sorted(path.stem for path in ROOT.glob("benchmarks/*.py"))
BRIEFLY = {
    "adaptation": ("DATA/fsdd", "with texts"),
    "alignment": ("DATA/an4 model --minutes 0.2", "words have their centres"),
    "commands": ("DATA --tests speech-commands-5", "| clean |"),
    "compare_frontends": ("synthetic --systems plp --snr 10", "plp"),
    "compiling": ("--rows 16", "bytes spilled"),
    "ctc_alignment": ("DATA --every 40", "boundaries"),
    "durations": ("DATA/arabic-digits --count 2", "with durations"),
    "graphs": ("", "ours, ms"),
    "language_model": ("DATA/an4 --words 50 --ngrams 2000", "50 words:"),
    "launches": ("DATA/fsdd", "waits for the host"),
    "listening": ("DATA", "beside a busy process"),
    "methods": ("synthetic --seconds 1", "| logmmse |"),
    "mmi": ("DATA", "MMI at"),
    "one_breath": ("DATA --checkpoint openai/whisper-tiny --minutes 0.1", "constant talk"),
    "orders": ("DATA --every 12 --conditions pink:6 --checkpoint openai/whisper-tiny", "| pink:6"),
    "phones": ("DATA/an4 --only test --out model", "Test part, with adaptation"),
    "refusal": ("DATA --systems phones", "talk accepted"),
    "reruns": ("DATA --systems mfcc --reruns 1", "Reruns inside"),
    "runtime": ("DATA --parts agreement load --minutes 0.1", "clients"),
    "sentences": ("DATA", "PocketSphinx: word error"),
    "small_listener": ("DATA --count 1 --checkpoints openai/whisper-tiny", "| runtime |"),
    "speakers": ("DATA/fsdd --speakers george", "| george |"),
    "speed": ("DATA/fsdd --only warping", "ratio"),
    "spotting": ("DATA --speed", "An hour in"),
    "starts": ("", "we reach theirs"),
    "startup": ("", "import torch"),
    "strings": ("DATA/fsdd --count 2 --minutes 0.1", "faster than real time"),
    "typed": ("DATA --parts words", "arabic-digits"),
    "unheard": ("DATA", "| PocketSphinx |"),
    "wake_words": ("DATA --validation --trained both", "hours of background"),
    "whole_jobs": (f"DATA {ROOT} --only mfcc --repeats 1", "3,000 of 3,000"),
}
"""The arguments of each script, and something that it prints once it has measured."""
PEERS = {"compiling": "triton", "launches": "triton", "speed": "dynamax", "spotting": "lwake"}
PEERS |= {"methods": "spafe"}


def test_the_index_and_the_brief_runs_have_every_script():
    index = (ROOT / "benchmarks/README.md").read_text()
    assert sorted(re.findall(r"^\| `(\w+)\.py`", index, re.M)) == SCRIPTS == sorted(BRIEFLY)


def test_every_script_that_the_manual_names_exists():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("recipes/*/README.md")]
    named = {name for x in pages for name in re.findall(r"benchmarks/(\w+)\.py", x.read_text())}
    assert named and named <= set(SCRIPTS)


def run(name, request, folder):
    arguments = BRIEFLY[name][0].split()
    if any(each.startswith("DATA") for each in arguments):
        data = str(request.getfixturevalue("real"))
        arguments = [each.replace("DATA", data) for each in arguments]
    scripts = Path(__file__).with_name("briefly.py"), ROOT / f"benchmarks/{name}.py"
    command = [sys.executable, *scripts, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr[-2000:]
    assert BRIEFLY[name][1] in done.stdout, done.stdout


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in SCRIPTS if name != "phones"])
def test_it_runs_on_a_few_recordings(name, request, tmp_path):
    if name in PEERS:
        pytest.importorskip(PEERS[name])
    if name == "alignment":  # It takes the model that this one leaves.
        run("phones", request, tmp_path)
    run(name, request, tmp_path)
