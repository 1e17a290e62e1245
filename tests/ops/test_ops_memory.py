import subprocess
import sys

import pytest
import torch
from helpers import make_case

SCRIPT = """
import re, torch, pixelfem

def kilobytes(name):
    return int(re.search(name + r":\\s+(\\d+)", open("/proc/self/status").read())[1])

u = torch.zeros(1, 2, 3000, 3000)
uniform = torch.ones(1, 1, 1).expand(1, 2999, 2999)
op, energy = torch.ops.pixelfem.neo_hookean_residual, torch.ops.pixelfem.neo_hookean_energy
op(u[..., :300, :300], uniform[:, :299, :299], uniform[:, :299, :299], 1.0)
before = kilobytes("VmRSS")
energy(u.mT, uniform, uniform, 1.0)
print(kilobytes("VmHWM") - before)
op(u.mT, uniform, uniform, 1.0)
print(kilobytes("VmHWM") - before - u.nbytes // 1024)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
@pytest.mark.full_size
def test_no_temporary_has_the_size_of_a_field():
    """Even for strided and broadcast input. One element field would take 35,000 kB."""
    output = subprocess.run([sys.executable, "-c", SCRIPT], check=True, capture_output=True, text=True).stdout
    extra = [int(line) for line in output.split()]
    assert len(extra) == 2
    assert max(extra) < 3000


@pytest.mark.parametrize("device", ["portable", "avx2", "avx512", "emulated-forwards", "gpu"], indirect=True)
@pytest.mark.parametrize("law", ["diffusion", "diffusion_3d"])
@pytest.mark.parametrize("axis", [0, 2, -2])
def test_offsets_beyond_32_bits(device, tmp_path, law, axis):
    """The storage is a sparse file, of which only the pages that the field lies on exist."""
    case = make_case(law, "residual", (3, 3, 9), device, torch.float32)
    u, k = case.tensors
    strides, size = list(u.stride()), 2**31 + 2**20
    strides[axis] = 2**30 + 1001
    if device == "cpu":
        storage = torch.from_file(str(tmp_path / "sparse"), shared=True, size=size, dtype=torch.float32)
    elif torch.cuda.mem_get_info()[0] < 1.1 * 4 * size:
        pytest.skip("the GPU has no 8.6 GB to spare")
    else:
        storage = torch.empty(size, device=device)
    assert torch.equal(case(storage.as_strided(u.shape, strides).copy_(u), k), case())
