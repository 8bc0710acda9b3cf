"""The order of imports, and that only `systems` knows the kinds.

Each check is a function of the sources, so that it can also be shown to find a planted fault.
"""

import ast
import graphlib
import re
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

import pytest

import robustasr

ROOT = Path(robustasr.__file__).parent
ORDER = [
    *("frontend", "enhancement", "vq", "hmm", "dtw", "adaptation", "functional", "data"),
    *("language", "decoding", "pretrained", "synthesis", "recognizer", "training", "systems"),
    *("evaluation", "cli"),
]
SHARED_BY_SYSTEMS = {"words", "pretrained"}
KNOW_THE_FORMAT = {"robustasr.recognizer.options", "robustasr.recognizer.earlier"}
"""These define a model file's sections and read old files, so they must tell the kinds apart."""
KINDS = {"compensated", "commands", "phones", "whisper", "ctc", "dtw", "neural"}
SECTIONS = {"embedding", "phones", "pretrained"}
SOURCES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): (
        path.read_text(encoding="utf-8")
    )
    for path in ROOT.rglob("*.py")
}


@cache
def nodes_of(source):
    return list(ast.walk(ast.parse(source)))


def is_package(module):
    return ROOT.parent.joinpath(*module.split(".")).is_dir()


def imports_of(module, sources):
    """The package's modules that a module imports, in either form and at any depth."""
    found = set()
    for node in nodes_of(sources[module]):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            package = module if is_package(module) else module.rpartition(".")[0]
            source = resolve_name("." * node.level + (node.module or ""), package)
            names = (f"{source}.{alias.name}" for alias in node.names)
            found |= {name if name in sources else source for name in names}
    return found & sources.keys()


def is_allowed(importer, imported):
    own, other = (name.split(".")[1:] for name in (importer, imported))
    if not own or not other or other[0] not in ORDER:
        return True
    if own[0] not in ORDER:  # The helpers serve every package, and may only read files.
        return other[0] == "data" or own[0] in ("_kernels", "__main__")
    if other[0] == "systems":
        return own == ["systems"] or (
            own[0] == "systems" and other[1] in {own[1], *SHARED_BY_SYSTEMS}
        )
    if own[0] == "data":
        return other[0] == "data"
    return ORDER.index(other[0]) <= ORDER.index(own[0])


def wrong_imports(sources, modules):
    return [(m, i) for m in modules for i in imports_of(m, sources) if not is_allowed(m, i)]


def check_no_circle(sources):
    imports = {module: imports_of(module, sources) for module in sources}
    for module in ("robustasr", "robustasr._runtime"):  # These load their parts on first use.
        imports[module].clear()
    graphlib.TopologicalSorter(imports).prepare()  # Raises an error that names any circle.


def asks_for_the_kind(node):
    """Whether it compares a kind or a model's type with a name, or reads a kind's own section."""
    text = ast.unparse(node) if isinstance(node, ast.Compare | ast.Attribute | ast.Match) else ""
    if isinstance(node, ast.Attribute):
        return bool(node.attr in SECTIONS and re.search(r"system\.\w+$|config\.phones$", text))
    is_about_kind = re.search(r"system\.kind|model\.type", text)
    return bool(is_about_kind and (KINDS | {"gaussian"}) & set(re.findall(r"'(\w+)'", text)))


def questions_of_kind(sources, modules):
    return [
        (module, node.lineno)
        for module in modules
        if not module.startswith("robustasr.systems") and module not in KNOW_THE_FORMAT
        for node in nodes_of(sources[module])
        if asks_for_the_kind(node)
    ]


def with_line(module, line):
    return SOURCES | {module: f"{SOURCES[module]}\ndef planted():\n    {line}\n"}


def test_a_package_imports_only_from_those_above_it():
    assert wrong_imports(SOURCES, SOURCES) == []


def test_the_runtime_imports_nothing_of_the_package_around_it():
    runtime = [module for module in SOURCES if module.startswith("robustasr._runtime")]
    assert {other for module in runtime for other in imports_of(module, SOURCES)} <= {*runtime}


def test_no_files_import_each_other_even_inside_a_function():
    check_no_circle(SOURCES)


def test_nothing_outside_the_systems_asks_which_kind_it_holds():
    assert questions_of_kind(SOURCES, SOURCES) == []


@pytest.mark.parametrize(
    ("module", "line"),
    [
        ("robustasr.hmm.model", "import robustasr.cli"),
        ("robustasr.hmm.model", "from robustasr import cli"),
        ("robustasr.hmm.model", "from robustasr.cli.train import run"),
        ("robustasr.data.noise", "import robustasr.frontend as front"),
        ("robustasr._tensor", "import robustasr.recognizer"),
        ("robustasr.cli.train", "from robustasr.systems.dtw.model import TemplateModel"),
        ("robustasr.systems.ctc.model", "import robustasr.systems.whisper.decoder"),
    ],
)
def test_a_wrong_import_is_found(module, line):
    assert wrong_imports(with_line(module, line), [module])


@pytest.mark.parametrize("line", ["import robustasr.hmm.model", "from robustasr.hmm import model"])
def test_a_circle_is_found(line):
    with pytest.raises(graphlib.CycleError):
        check_no_circle(with_line("robustasr.hmm.topology", line))


@pytest.mark.parametrize(
    "line",
    [
        "return model.system.kind == 'whisper'",
        "return system.model.type in ('neural', 'dtw')",
        "return 1 if self.config.phones else 2",
        "return system.embedding is None",
    ],
)
def test_a_question_of_kind_is_found(line):
    module = "robustasr.evaluation.scores"
    assert questions_of_kind(with_line(module, line), [module])
