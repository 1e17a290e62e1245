"""The choices that setup.py makes. `make test-installs` runs whole builds."""

import runpy
from pathlib import Path

import pytest

from pixelfem.ops import library

SETUP = runpy.run_path(Path(__file__).parent.parent / "setup.py")
KNOWN = ["sm_75", "sm_80", "sm_86", "sm_87", "sm_89", "sm_90", "sm_100", "sm_120"]


@pytest.mark.parametrize(
    ("listed", "targets"),
    [
        ("", "sm_75 sm_80 sm_90 sm_100 sm_120 compute_90 compute_120"),
        ("8.0;9.0", "sm_80 sm_90 compute_90"),
        (' "8.0+PTX 8.6, 9.0a;" ', "sm_80 sm_86 sm_90a compute_80 compute_90a"),
        ("Ampere+Tegra;Hopper", "sm_87 sm_90 compute_90"),
        ("turing Ada+PTX", "sm_75 sm_89 compute_75 compute_89"),
        ("Blackwell", "sm_100 sm_120 compute_120"),
        ("86;sm_120;10.0f", "sm_86 sm_120 sm_100f compute_120"),
        ("All", " ".join([*KNOWN, "compute_120"])),
    ],
)
def test_each_form_of_the_list_of_gpus(listed, targets):
    assert SETUP["cuda_targets"](KNOWN, listed) == targets.split()


def test_gpus_that_nvcc_has_dropped_are_left_out_aloud(capsys):
    assert SETUP["cuda_targets"](KNOWN, "Maxwell 7.0 8.0") == ["sm_80", "compute_80"]
    assert "Maxwell, 7.0" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="'fast'"):
        SETUP["cuda_targets"](KNOWN, "fast")


def test_an_nvcc_that_refuses_the_host_compiler(tmp_path, monkeypatch, capsys):
    (nvcc := tmp_path / "bin/nvcc").parent.mkdir()
    nvcc.write_text(
        '#!/bin/sh\ncase "$*" in *gpu-code*) echo sm_80;; *older*) ;; *) echo unsupported GNU >&2; exit 1;; esac'
    )
    nvcc.chmod(0o755)
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    for name in ("PIXELFEM_CUDA", "TORCH_CUDA_ARCH_LIST"):
        monkeypatch.delenv(name, raising=False)
    assert SETUP["usable_cuda"]("g++-older")[:2] == (str(nvcc), ["sm_80", "compute_80"])
    assert SETUP["usable_cuda"]("g++")[:2] == (None, [])
    assert "WITHOUT CUDA" in (message := capsys.readouterr().err) and "unsupported GNU" in message
    monkeypatch.setenv("PIXELFEM_CUDA", "1")
    with pytest.raises(SystemExit, match="CUDAHOSTCXX"):
        SETUP["usable_cuda"]("g++")


def test_the_library_takes_no_address_from_python():
    assert {name for name, thing in vars(library.native).items() if callable(thing)} == {
        "instruction_set",
        "instruction_sets",
        "select_instruction_set",
        "take_interruption",
    }
