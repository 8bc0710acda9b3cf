"""Gather the manual from all over the repository into one folder, and add the reference.

Pages keep their places, so the same links work in a checkout and on the site. The reference has
what tests/interface.txt lists, and the fields and properties that results and models are read by.
"""

import inspect
import pkgutil
import shutil
from collections.abc import Iterator
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[1]
INTERFACE = "tests/interface.txt"
FOLDER = ROOT / "build/manual"
"""The `docs_dir` of mkdocs.yml."""
FILES = ("README.md", "docs/*.md", "docs/*/*.*", "LICENSE", INTERFACE, "benchmarks/README.md")
FILES += ("CONTRIBUTING.md",)
FILES += tuple(f"recipes/*/*.{suffix}" for suffix in ("md", "png", "csv"))
PROPERTIES = {"start", "transitions", "weights", "means", "covariances", "probabilities"}
PROPERTIES |= {"words", "sample_rate", "dim", "accuracy", "interval", "grammar", "text"}


@cache
def public() -> dict[str, dict[str, list[str]]]:
    """The methods of each name in each package."""
    packages: dict[str, dict[str, list[str]]] = {}
    for line in (ROOT / INTERFACE).read_text().splitlines():
        parent, _, name = line.partition("(")[0].rpartition(".")
        if parent.startswith("robustasr_runtime"):  # docs/runtime.md is its reference.
            continue
        if not parent or inspect.ismodule(pkgutil.resolve_name(f"{parent}.{name}")):
            continue
        if inspect.isclass(pkgutil.resolve_name(parent)):
            package, _, owner = parent.rpartition(".")
            packages[package][owner].append(name)
        else:
            packages.setdefault(parent, {})[name] = []
    return packages


def entries(package: str, shown: set[object]) -> Iterator[str]:
    """What is exported twice, or inherited, is described where it first appears."""
    for name, methods in public()[package].items():
        if id(value := pkgutil.resolve_name(f"{package}.{name}")) in shown:
            continue
        shown.add(id(value))
        members = [*getattr(value, "_fields", ()), *getattr(value, "__dataclass_fields__", ())]
        for member in (*methods, *sorted(PROPERTIES)):
            found = inspect.getattr_static(value, member, None)
            if found not in shown and (member in methods or isinstance(found, property)):
                if found.__doc__:
                    members.append(member)
                shown.add(found)
        place = f"{getattr(value, '__module__', package)}.{name}"
        options = f"{{members: {members}, inherited_members: {members}}}"
        yield f"::: {place}\n    options: {options}\n"


def main() -> None:
    shutil.rmtree(FOLDER, ignore_errors=True)
    for path in [path for pattern in FILES for path in ROOT.glob(pattern)]:
        (target := FOLDER / path.relative_to(ROOT)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, target)
    (FOLDER / "reference").mkdir()
    shown: set[object] = set()
    for package in public():
        page = f"reference/{package}.md"
        if page not in (ROOT / "mkdocs.yml").read_text():
            raise SystemExit(f"add {page} to the nav of mkdocs.yml")
        summary = inspect.getdoc(pkgutil.resolve_name(package))
        text = "\n".join([f"# {package}\n", f"{summary}\n", *entries(package, shown)])
        (FOLDER / page).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
