"""The kernels against an independent finite-element code, with the laws in their textbook form."""

import numpy as np
import skfem
import torch
from helpers import LAWS, SPACING, STEPS, make_case, ops_of, relative_error
from skfem.helpers import ddot, det, dot, eye, grad, inv, mul, sym_grad, trace, transpose


def kinematics(u):
    f = grad(u) + eye(np.ones_like(u[0]), len(u))
    return f, det(f), transpose(inv(f))


def sheet(f, c):
    """The density and the stress of the volume's law, at the thickness where Newton's method finds no stress across."""
    lam, mu, area, t = 2 * c[0] * c[1] / (2 * c[1] - c[0]), c[1], det(f), 1
    for _ in range(12):
        t = t - (mu * (t - 1 / t) + lam * (area * t - 1) * area) / (mu * (1 + 1 / t**2) + lam * area**2)
    j, cofactor = area * t, transpose(inv(f))
    energy = mu / 2 * (ddot(f, f) + t * t - 3 - 2 * np.log(j)) + lam / 2 * (j - 1) ** 2
    return energy, lam * (j * j - j) * cofactor + mu * (f - cofactor)


def conduction(u, v, c):
    rows = [[0, 2], [2, 1]] if len(c) == 3 else [[0, 5, 4], [5, 1, 3], [4, 3, 2]]
    return sum(c[entry] * grad(u)[i] * grad(v)[j] for i, row in enumerate(rows) for j, entry in enumerate(row))


def density(law, u, c):
    if law == "anisotropic_diffusion":
        return conduction(u, u, c) / 2
    if law == "diffusion":
        return c[0] * dot(grad(u), grad(u)) / 2
    if law == "elasticity":
        return c[0] * trace(sym_grad(u)) ** 2 / 2 + c[1] * ddot(sym_grad(u), sym_grad(u))
    f, j, _ = kinematics(u)
    if "plane_stress" in law:
        return sheet(f, c)[0]
    return c[1] / 2 * (ddot(f, f) - len(f) - 2 * np.log(j)) + c[0] / 2 * (j - 1) ** 2


def first_variation(law, u, v, c):
    if law == "anisotropic_diffusion":
        return conduction(u, v, c)
    if law == "diffusion":
        return c[0] * dot(grad(u), grad(v))
    if law == "elasticity":
        return c[0] * trace(sym_grad(u)) * trace(sym_grad(v)) + 2 * c[1] * ddot(sym_grad(u), sym_grad(v))
    f, j, cofactor = kinematics(u)
    if "plane_stress" in law:
        return ddot(sheet(f, c)[1], grad(v))
    return ddot(c[0] * (j * j - j) * cofactor + c[1] * (f - cofactor), grad(v))


def second_variation(law, u, w, v, c):
    if LAWS[law].linear:
        return first_variation(law, w, v, c)
    f, j, g = kinematics(u)
    if "plane_stress" in law:  # by a complex step
        return ddot(sheet(f + 1e-30j * grad(w), c)[1].imag * 1e30, grad(v))
    turn = mul(mul(g, transpose(grad(w))), g)
    stress = c[1] * grad(w) + (c[1] - c[0] * (j * j - j)) * turn + c[0] * (2 * j - 1) * j * ddot(g, grad(w)) * g
    return ddot(stress, grad(v))


def by_skfem(kernel, case):
    law, nodes = case.form.law.name, case.tensors[0].shape[2:]
    steps = STEPS if case.form.law.suffix else (SPACING, SPACING)
    lines = [np.arange(count) * step for count, step in zip(nodes[::-1], steps, strict=False)]
    mesh = (skfem.MeshQuad if len(nodes) == 2 else skfem.MeshHex).init_tensor(*lines)
    element = mesh.elem() if "diffusion" in law else skfem.ElementVector(mesh.elem())
    basis = skfem.Basis(mesh, element, intorder=3)

    def places(points, counts):
        """Of points [d, n] in an array: x runs along the last axis, and y and z against the others."""
        index = [np.floor(along / step + 1e-6).astype(int) for along, step in zip(points, steps, strict=False)]
        return tuple(
            count - 1 - at if d else at for d, (at, count) in enumerate(zip(index, counts[::-1], strict=True))
        )[::-1]

    cells = [count - 1 for count in nodes]
    at_nodes, at_cells = places(mesh.p, nodes), places(mesh.p[:, mesh.t].mean(1), cells)

    def as_field(values, index, shape):
        field = np.zeros((1, len(values), *shape))
        field[0][:, *index] = values
        return field

    u, directions, coefficients = case.form.split([tensor.cpu().numpy() for tensor in case.tensors])
    u, *directions = (basis.interpolate(field[0][:, *at_nodes].T.ravel()) for field in (u, *directions))
    c = [field[0][at_cells][:, None] for field in coefficients]

    def nodal(form):
        return as_field(skfem.LinearForm(form).assemble(basis).reshape(mesh.nvertices, -1).T, at_nodes, nodes)

    def per_element(form):
        parts = [skfem.Functional(lambda _, unit=unit: form(unit)).elemental(basis) for unit in np.eye(len(c))]
        return as_field(parts, at_cells, cells)

    return {
        "residual": lambda: nodal(lambda v, _: first_variation(law, u, v, c)),
        "tangent": lambda: nodal(lambda v, _: second_variation(law, u, directions[0], v, c)),
        "energy": lambda: np.array([skfem.Functional(lambda _: density(law, u, c)).assemble(basis)]),
        "element_energy": lambda: per_element(lambda unit: density(law, u, unit)),
        "coefficient_grad": lambda: per_element(lambda unit: first_variation(law, u, directions[0], unit)),
    }[kernel]()


@ops_of(
    [name for name in LAWS if "enhanced" not in name],
    ["residual", "tangent", "energy", "element_energy", "coefficient_grad"],
)
def test_agrees_with_skfem(device, law, kernel):
    case = make_case(law, kernel, (1, 5, 19), device, size=0.04)
    assert relative_error(case(), torch.from_numpy(by_skfem(kernel, case))) < 1e-12
