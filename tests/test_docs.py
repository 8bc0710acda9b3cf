"""Runs the manual's examples: every `python` and `sh` block of a page in turn, and its YAML.

A `text` block after an example is what it prints, where "..." stands for anything. A comment that
begins with a shape, such as "# (2, 25, 96)", is the shape of the first name that its line assigns.
A block that begins with a file's name, such as "# mine.py", is written to that file.
A block after the line "<!-- long -->" trains on typed phrases, exports or loads Whisper, so only
`make test-long` runs it. No block without that line may depend on one with it.
"""

import doctest
import io
import re
import shlex
import shutil
import sys
import threading
from contextlib import nullcontext
from pathlib import Path

import pytest
import soundfile
import torch

from robustasr import _runtime
from robustasr._runtime import __main__ as runtime_cli
from robustasr._runtime import running
from robustasr.recognizer import load_system
from robustasr.synthesis.voices import Voice

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("recipes/*/README.md")),
]
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))


def blocks(page, long=True):
    """The language, the code and the stated output of each example; the long ones if `long`."""
    pattern = r"^(<!-- long -->\n)?```(python|sh|yaml)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    found = re.findall(pattern, page.read_text(encoding="utf-8"), re.S | re.M)
    return [tuple(block) for mark, *block in found if long or not mark]


def assert_prints(printed, stated):
    options = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert doctest.OutputChecker().check_output(stated, printed, options), printed


@pytest.fixture
def users_files(small, speech, model_file, cli):
    """The files that the examples speak of, in the working folder."""
    for item in small.train[:15]:
        Path("words", item.text).mkdir(parents=True, exist_ok=True)
        shutil.copy(item.path, Path("words", item.text))
    shutil.copy(model_file, "words.safetensors")
    soundfile.write("new.wav", speech, 8000)
    soundfile.write("fan.wav", 0.01 * torch.randn(16000), 8000)
    soundfile.write("long.wav", speech.repeat(2), 8000)
    Path("phrases.txt").write_text("seven seven\none\n")
    Path("words.dic").write_text("ONE W AH1 N\nSEVEN S EH1 V AH0 N\nZERO Z IH1 R OW0\n")
    Path("transcripts.csv").write_text("file,text\nlong.wav,seven seven\n")


def run_command(line, cli, capsys):
    """Runs one line of a `sh` block in this process, and returns what it prints.

    The line is `echo TEXT > FILE`, or a command of either program, which may end in `< FILE`.
    """
    program, *arguments = shlex.split(line, comments=True)
    if program == "echo":
        text, _, file = arguments
        Path(file).write_text(text + "\n", encoding="utf-8")
        return ""
    with pytest.MonkeyPatch.context() as patch:
        if "<" in arguments:
            *arguments, _, file = arguments
            patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path(file).read_bytes())))
        if arguments[0] == "serve":  # It opens a free port on loopback, and stops at once.
            arguments += ["--uri", "tcp://127.0.0.1:0"]
            (stop := threading.Event()).set()
            patch.setattr(running, "stop_requests", lambda: nullcontext(stop))
        if program == "robustasr-runtime":
            assert runtime_cli.main(arguments) == 0, capsys.readouterr().err
            return capsys.readouterr().out
        result = cli(*arguments)
    assert (program, result.status) == ("robustasr", 0), result.err
    return result.out


def run_page(page, cli, capsys, long=True):
    """Runs the examples of one page in turn, in one namespace and in the working folder."""
    names = {}
    for language, text, stated in blocks(page, long):
        capsys.readouterr()
        if file := re.match(r"# (\w+\.py)\n", text):
            Path(file[1]).write_text(text)
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
            if "print(" in text:
                assert_prints(capsys.readouterr().out, stated)
            for name, shape in re.findall(r"^(\w+)[\w, ]* = .*  # \(([\d, ]+)\)", text, re.M):
                assert ", ".join(map(str, names[name].shape)) == shape, name
        elif language == "yaml":
            Path("mine.yaml").write_text(text)
            assert load_system("mine.yaml").name == "mine"
        else:
            printed = "".join(run_command(line, cli, capsys) for line in text.splitlines())
            assert_prints(printed, stated or "...")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, long=False)], ids=lambda page: page.name
)
def test_examples_run_and_give_what_they_say(page, users_files, cli, capsys, request):
    if page.stem == "extending":
        request.getfixturevalue("own_registry")
    if page.stem == "whisper":
        pytest.importorskip("transformers")
    run_page(page, cli, capsys, long=False)


@pytest.mark.long
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page) != blocks(page, long=False)],
    ids=lambda page: page.name,
)
def test_long_examples_run_too(page, users_files, cli, capsys, monkeypatch):
    for module in ("piper", "transformers", "onnxscript", "wyoming"):
        pytest.importorskip(module)
    monkeypatch.setitem(sys.modules, "robustasr_runtime", _runtime)
    voice = Voice("en_US-john-medium")
    wake, command = (
        voice.say(voice.pronounce(text) + ".", 0, 1.2, 0.0)
        for text in ("hey jarvis", "turn on the light")
    )
    pause = torch.zeros(voice.sample_rate)
    talk = torch.cat([pause, wake, pause, command, pause, pause])
    soundfile.write("talk.wav", 0.5 * talk + 3e-4 * torch.randn(len(talk)), voice.sample_rate)
    run_page(page, cli, capsys)


@pytest.mark.parametrize(
    "page",
    [*PAGES, *TUTORIALS, ROOT / "CONTRIBUTING.md"],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_table_of_equations_names_real_code():
    places = re.findall(
        r"`(\w+/\w+\.py)`, `(\w+)`", (ROOT / "docs/recipes.md").read_text(encoding="utf-8")
    )
    assert len(places) > 20
    for file, name in places:
        assert re.search(
            rf"(def|class) {name}\b", (ROOT / "robustasr" / file).read_text(encoding="utf-8")
        )
