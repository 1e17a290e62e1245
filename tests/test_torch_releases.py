"""A release of torch may drop a private name, or one that Pyro wants. `make test-installs` tries the newest."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import pixelfem as pf
from pixelfem._utils import torch_internals

PACKAGE = Path(pf.__file__).parent


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_names_of_torch(tree):
    """Those that are imported from torch, or reached through something that is."""
    from_torch = {"torch"}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                path = f"{getattr(node, 'module', None) or ''}.{alias.name}".strip(".").split(".")
                if path[0] == "torch":
                    from_torch.add(alias.asname or path[-1])
                    yield from filter(is_private, path)
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and is_private(node.attr):
            path = ast.unparse(node).split(".")
            is_own_op = path[:3] == ["torch", "ops", "pixelfem"]
            if (path[0] in from_torch and not is_own_op) or node.attr == "_version":
                yield node.attr


def test_one_module_has_all_of_torchs_private_names():
    users = [path for path in PACKAGE.rglob("*.py") if any(private_names_of_torch(ast.parse(path.read_text())))]
    assert users == [Path(torch_internals.__file__)]


def test_this_torch_has_them_all():
    assert torch_internals.MISSING == []


# Torch needs the names itself, so they are hidden only while pixelfem looks for them.
WITHOUT_PRIVATE_NAMES = """
import pytest, torch, torch._functorch.pyfunctorch, torch._dynamo
owners = {
    torch._C: "_AutoDispatchBelowAutograd _any_requires_grad _are_functorch_transforms_active _DisableFuncTorch",
    torch._C._functorch: "is_legacy_batchedtensor get_interpreter_stack",
    torch._functorch.pyfunctorch: "temporarily_clear_interpreter_stack",
    torch.autograd.forward_ad: "_current_level _set_fwd_grad_enabled",
    torch.utils.data._utils.collate: "default_collate_fn_map",
}
with pytest.MonkeyPatch.context() as patch:
    for owner, names in owners.items():
        for name in names.split():
            patch.delattr(owner, name)
    import pixelfem as pf
assert len(pf._utils.torch_internals.MISSING) == 10

def flow(conductivity):
    sides = [pf.Boundary("left", value=1), pf.Boundary("right", value=0)]
    return pf.solve(pf.Problem(pf.Diffusion(conductivity), boundaries=sides)).flow["left"].sum()

conductivity = torch.full((4, 8), 2.0, dtype=torch.float64, requires_grad=True)
u = torch.rand(1, 1, 5, 9, dtype=torch.float64, requires_grad=True)
op = torch.ops.pixelfem.diffusion_residual
assert torch.autograd.gradgradcheck(op, (u, conductivity[None]), fast_mode=True)
assert torch.autograd.grad(flow(conductivity), conductivity)[0].sum().item() == pytest.approx(0.5)
assert pf.train(pf.datasets.octagon(), steps=2, start="diffusion").predict(pf.datasets.octagon()).converged.all()
with pytest.raises(RuntimeError, match="inside torch.func needs a name"):
    torch.func.grad(flow)(conductivity.detach())
with pytest.raises(RuntimeError, match="forward mode through pixelfem's ops needs a name"):
    torch.func.jvp(lambda field: op(field, conductivity[None]), (u,), (u,))
"""

WITHOUT_TORCHSCRIPT = """
import torch
vars(torch.jit).pop("script", None)
import pixelfem as pf
problem = pf.datasets.l_shape([0.02])
assert pf.train(problem, steps=2, start="elasticity", bayes=True).predict(problem, samples=2).std.max() > 0
assert not hasattr(torch.jit, "script")
"""


@pytest.mark.parametrize("program", [WITHOUT_PRIVATE_NAMES, WITHOUT_TORCHSCRIPT], ids=["private names", "TorchScript"])
@pytest.mark.full_size
def test_a_missing_name_costs_at_most_its_own_feature(program):
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
