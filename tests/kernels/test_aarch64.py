"""The C kernels, built for 64-bit ARM and run by QEMU, against their tensor definitions."""

import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from robustasr._kernels import library
from robustasr._kernels.checkup import import_operations
from robustasr._kernels.cpu import calling
from robustasr._kernels.dispatch import OPERATIONS, TOLERANCE
from robustasr._kernels.examples import EXAMPLES, Size

COMPILER = "aarch64-linux-gnu-gcc"
CALLER = """
#include <dlfcn.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

/* Arguments: a kernel, a file of tensors, and then numbers, or @ and an offset into that file. */
int main(int count, char **given) {
    int file = open(given[2], O_RDWR);
    char *memory = mmap(0, lseek(file, 0, SEEK_END), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    long words[32] = {0};
    for (int n = 3; n < count; n++)
        words[n - 3] = *given[n] == '@' ? (long)memory + atol(given[n] + 1) : atol(given[n]);
    int (*kernel)() = dlsym(RTLD_DEFAULT, given[1]);
    printf("%d", kernel(WORDS));
}
""".replace("WORDS", ", ".join(f"words[{n}]" for n in range(32)))


@pytest.mark.long
@pytest.mark.skipif(
    not (shutil.which(COMPILER) and shutil.which("qemu-aarch64") and library.builds()),
    reason=f"needs {COMPILER}, qemu-aarch64 and the kernels of this machine",
)
def test_the_kernels_agree_with_their_definitions_on_arm(tmp_path, monkeypatch):
    import_operations()
    monkeypatch.chdir(Path(__file__).parents[2])
    baseline, program = runpy.run_path("setup.py")["kernels"][0], tmp_path / "caller"
    (tmp_path / "caller.c").write_text(CALLER)
    sources = [*baseline.sources, tmp_path / "caller.c"]
    options = [*baseline.extra_compile_args, "-D_GNU_SOURCE", "-rdynamic", "-lm", "-o", program]
    subprocess.run([COMPILER, *sources, *options], check=True)
    called, file = set(), tmp_path / "tensors"

    def emulated(name, **arguments):
        """`calling.call`, with the tensors' memory passed through a file that the program maps."""
        data, words, starts = bytearray(64), [], {}
        for parameter in calling._parameters(library.builds()["baseline"], name):
            value = arguments.get(parameter, 1)
            if not torch.is_tensor(tensor := getattr(value, "tensor", value)):
                words.append(str(int(value or 0)))
                continue
            memory = torch.empty(0, dtype=torch.uint8).set_(tensor.untyped_storage())
            starts[memory] = len(data)
            words.append(f"@{len(data) + tensor.storage_offset() * tensor.itemsize}")
            data += memory.numpy().tobytes() + bytes(-len(memory) % 64)
        file.write_bytes(data)
        command = ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", program, name, file, *words]
        result = int(subprocess.check_output(command, timeout=60))
        changed = file.read_bytes()
        for memory, start in starts.items():
            part = slice(start, start + len(memory))
            if changed[part] != data[part]:
                memory.numpy()[:] = memoryview(changed)[part]
        called.add(name)
        return result

    class Address(int):
        """Some kernels are given a strided tensor by its address, which must be moved too."""

    def address_of(tensor):
        address = Address(torch._C.TensorBase.data_ptr(tensor))
        address.tensor = tensor
        return address

    monkeypatch.setattr(torch.Tensor, "data_ptr", address_of)
    monkeypatch.setattr(library, "build", lambda: "baseline")  # It has the same width of vectors.
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: "DEFAULT")
    kernels = {name: kernel for name, each in OPERATIONS.items() if (kernel := each.kernel("c"))}
    for name, module in list(sys.modules.items()):
        if name.startswith("robustasr._kernels.cpu.") and hasattr(module, "call"):
            monkeypatch.setattr(module, "call", emulated)
    for name, kernel in kernels.items():
        for args in EXAMPLES[name](Size(torch.device("cpu"))):
            assert (OPERATIONS[name].check(kernel, args) or 0) <= TOLERANCE, name
            if OPERATIONS[name].kernel("c", "_gradient"):
                assert (OPERATIONS[name].check_gradient(args) or 0) <= TOLERANCE, name
    assert len(called) >= 15
