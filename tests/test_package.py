"""The public interface, and what importing loads."""

import ast
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import robustasr
from robustasr import _runtime
from robustasr._runtime.__main__ import make_parser as runtime_parser
from robustasr.cli import make_parser

PACKAGES = [
    *("frontend", "enhancement", "vq", "hmm", "dtw", "adaptation", "data", "language", "decoding"),
    *("pretrained", "synthesis", "recognizer", "training", "evaluation"),
]
STORED = Path(__file__).parent.as_posix() + "/recognizer/version1"
RECORD = Path(__file__).with_name("interface.txt")


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(bare)))


def describe(name, value):
    if inspect.isfunction(value):
        yield name + signature(value)
    elif inspect.isclass(value) and not issubclass(value, Exception):
        yield (
            f"{name}({', '.join(value.model_fields)})"
            if hasattr(value, "model_fields")
            else name + signature(value)
        )
        for member in ONLY_THESE.get(value.__name__, ("forward", *DOCUMENTED)):
            if inspect.isroutine(method := getattr(value, member, None)) and "robustasr" in (
                getattr(method, "__module__", "") or ""
            ):
                yield f"{name}.{member}{signature(method)}"
    else:
        yield name


ONLY_THESE = {"Trainable": ["build_model"], "Emissions": ["forward", "sums", "estimate", "sample"]}
"""The public methods of the classes that users derive their own from."""
DOCUMENTED = [
    *(
        "fit",
        "sample",
        "split",
        "estimate",
        "pairwise",
        "part",
        "read",
        "draw",
        "record",
        "from_corpus",
    ),
    *(
        "recognize",
        "transcribe",
        "spot",
        "stream",
        "push",
        "flush",
        "align",
        "save",
        "load",
        "for_validation",
        "state_scores",
    ),
    *("decode", "posteriors", "transition_counts", "sample_paths", "filter", "aic", "bic"),
    *("from_parameters", "with_language", "tags", "of_phrases", "of_letters", "log_probability"),
    *("partial", "slots", "export", "replace_list", "with_list", "meaning", "read_intents"),
]


def interface():
    for name in _runtime.__all__:
        yield from describe(f"robustasr_runtime.{name}", getattr(_runtime, name))
    for package in ("", ".functional", *(f".{name}" for name in PACKAGES)):
        module = importlib.import_module(f"robustasr{package}")
        for name in module.__all__:
            yield from describe(f"robustasr{package}.{name}", getattr(module, name))
    for program in (make_parser(), runtime_parser()):
        commands = next(action for action in program._actions if action.choices).choices
        for parser in commands.values():
            yield from (
                f"{parser.prog} {(a.option_strings or [a.dest])[-1]}" for a in parser._actions
            )


def test_nothing_recorded_in_the_interface_has_changed_or_gone():
    """After adding to the interface, record it with `python tests/test_package.py`."""
    assert RECORD.read_text().splitlines() == list(interface())


def test_whatever_takes_three_arguments_or_more_describes_them():
    """The fields of a named tuple or a pydantic model have docstrings of their own."""
    lacking = []
    for line in RECORD.read_text().splitlines():
        name = line.partition("(")[0].replace("robustasr_runtime", "robustasr._runtime")
        value = pkgutil.resolve_name(name) if "(" in line else None
        if value is None or hasattr(value, "_fields") or hasattr(value, "model_fields"):
            continue
        arguments = set(inspect.signature(value).parameters) - {"self"}
        if len(arguments) >= 3 and "Args:" not in (inspect.getdoc(value) or ""):
            lacking.append(name)
    assert lacking == []


def test_the_runtime_imports_nothing_that_is_not_installed_with_it():
    imported = set()
    for path in Path(_runtime.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module)
    foreign = {name.partition(".")[0] for name in imported} - sys.stdlib_module_names
    # Exported files have a table that stands in for num2words.
    assert foreign - {"num2words"} == {"numpy", "onnxruntime", "sounddevice", "wyoming"}
    assert _runtime.__version__ == robustasr.__version__


@pytest.mark.parametrize(
    ("statement", "absent"),
    [
        ("from robustasr.cli import make_parser; make_parser().format_help()", "torch numpy"),
        (
            "from robustasr import functional, enhancement, hmm, dtw, vq",
            "lightning torchaudio soundfile pydantic scipy",
        ),
        ("from robustasr import Recognizer, train, evaluation", "lightning matplotlib"),
        (
            f"from robustasr.cli import main; main(['recognize', '{STORED}/robust.safetensors', "
            f"'{STORED}/seven.flac'])",
            "av jiwer lightning matplotlib platformdirs rich scipy sympy torch._dynamo transformers"
            " triton robustasr.evaluation robustasr.training",
        ),
    ],
)
def test_imports_stay_light(statement, absent):
    script = f"{statement}; import sys; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert not set(absent.split()) & set(loaded.stdout.split())


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in interface()))
