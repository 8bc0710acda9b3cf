"""Print versions and the kernels in use; check each against the tensor code, and time both."""

import platform
from argparse import ArgumentParser, Namespace

from robustasr import __version__
from robustasr._kernels import library
from robustasr.cli.session import Session
from robustasr.errors import InputError

_PACKAGES = ("torch", "triton", "lightning", "numpy", "soundfile", "av", "sounddevice")


def configure(parser: ArgumentParser) -> None:
    """Add no options. Among the common ones, --device chooses the kernels to check."""


def _version(package: str) -> str:
    from importlib import metadata  # It is slow to import, and every command imports this file.

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def run(args: Namespace, session: Session) -> None:
    import torch

    from robustasr._kernels.checkup import checkup

    facts = {"robustasr": __version__, "python": platform.python_version()}
    facts |= {"system": platform.platform()} | {name: _version(name) for name in _PACKAGES}
    facts["cpu"] = f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"
    gpus = ", ".join(map(torch.cuda.get_device_name, range(torch.cuda.device_count())))
    facts |= {"gpus": gpus or "none", "toolkit": torch.version.cuda or torch.version.hip or "none"}
    lines = [f"{name}: {value}" for name, value in facts.items()]
    session.emit(facts | {"kernels": library.status()}, "\n".join([*lines, library.status(), ""]))
    device, count = session.device, 0
    for finding in checkup(device):
        count += 1
        text = f"{finding.operation:24}{finding.kernel:8}{finding.verdict:10}{finding.detail}"
        if finding.kernel_ms is not None:
            text += f"  {finding.kernel_ms:8.2f} ms against {finding.tensor_ms:.2f} ms in tensors"
        session.emit(finding._asdict(), text)
        if finding.verdict in ("differs", "fails"):
            session.report(InputError(f"the kernel {finding.operation} {finding.verdict}"))
    if not count:
        session.say(f"No kernels are in use on {device}; tensor code does all the work.")
