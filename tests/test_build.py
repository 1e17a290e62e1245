"""The choices that setup.py makes. `make test-installs` runs whole builds."""

import os
import platform

import pytest

from buildtools import cuda, machine
from pixelfem.ops import library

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
    assert cuda.cuda_targets(KNOWN, listed) == targets.split()


def test_gpus_that_nvcc_has_dropped_are_left_out_aloud(capsys):
    assert cuda.cuda_targets(KNOWN, "Maxwell 7.0 8.0") == ["sm_80", "compute_80"]
    assert "Maxwell, 7.0" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="'fast'"):
        cuda.cuda_targets(KNOWN, "fast")


def test_an_nvcc_that_refuses_the_host_compiler(tmp_path, monkeypatch, capsys):
    (nvcc := tmp_path / "bin/nvcc").parent.mkdir()
    nvcc.write_text(
        '#!/bin/sh\ncase "$*" in *gpu-code*) echo sm_80;; *older*) ;; *) echo unsupported GNU >&2; exit 1;; esac'
    )
    nvcc.chmod(0o755)
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    for name in ("PIXELFEM_CUDA", "TORCH_CUDA_ARCH_LIST"):
        monkeypatch.delenv(name, raising=False)
    assert cuda.usable_cuda("g++-older")[:2] == (str(nvcc), ["sm_80", "compute_80"])
    assert cuda.usable_cuda("g++")[:2] == (None, [])
    assert "WITHOUT CUDA" in (message := capsys.readouterr().err) and "unsupported GNU" in message
    monkeypatch.setenv("PIXELFEM_CUDA", "1")
    with pytest.raises(SystemExit, match="CUDAHOSTCXX"):
        cuda.usable_cuda("g++")


def test_the_library_takes_no_address_from_python():
    assert {name for name, thing in vars(library.native).items() if callable(thing)} == {
        "instruction_set",
        "instruction_sets",
        "select_instruction_set",
        "take_interruption",
    }


@pytest.mark.skipif(platform.machine() != "x86_64", reason="other processors have one instruction set")
def test_a_quick_build_has_one_instruction_set_and_one_gpu(monkeypatch):
    for name in ("PIXELFEM_BUILD", "PIXELFEM_INSTRUCTION_SET", "TORCH_CUDA_ARCH_LIST"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(cuda, "present_gpus", list)
    monkeypatch.setattr(machine, "output_of", lambda *_: "#define __AVX2__ 1\n#define __FMA__ 1\n#define __AVX512F__ 1")
    assert (list(machine.instruction_sets(["c++"])), cuda.wanted_gpus()) == (["portable", "avx2", "avx512"], "")
    monkeypatch.setenv("PIXELFEM_BUILD", "quick")
    assert (list(machine.instruction_sets(["c++"])), cuda.wanted_gpus()) == (["avx2"], "8.0")
    monkeypatch.setenv("PIXELFEM_INSTRUCTION_SET", "portable")
    monkeypatch.setattr(cuda, "present_gpus", lambda: ["8.9"])
    assert (list(machine.instruction_sets(["c++"])), cuda.wanted_gpus()) == (["portable"], "8.9")
    monkeypatch.setenv("PIXELFEM_BUILD", "fast")
    with pytest.raises(SystemExit, match="quick"):
        machine.is_quick_build()


@pytest.mark.parametrize(
    ("own", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 6),
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/jobs/17", {"jobs/cpu.max": "50000 100000", "jobs/17/cpu.max": "max 100000"}, 1),
        ("3:cpu,cpuacct:/docker/unseen", {"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 6),
    ],
)
def test_the_jobs_follow_the_affinity_and_the_quota(tmp_path, monkeypatch, own, files, cores):
    for name, text in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.delenv("MAX_JOBS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(6)), raising=False)
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "OWN_CGROUPS", tmp_path / "own")
    assert machine.usable_cores() == cores
