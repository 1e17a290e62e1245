"""Bodies with known solutions, which the tests and the benchmarks of accuracy share."""

import numpy as np
import shapely
import torch

import pixelfem as pf

NAMES = ("ux", "uy", "uz")


def clamp(where, ndim=2):
    return pf.Boundary(where, **dict.fromkeys(NAMES[:ndim], 0))


def circle(radius, centre=(0, 0), count=720):
    angles = np.arange(count) * 2 * np.pi / count
    return np.stack([np.cos(angles), np.sin(angles)], 1) * radius + centre


def ring(inner=0.5, centre=(0, 0)):
    return shapely.Polygon(circle(1, centre), [circle(inner, centre)])


def cantilever(poisson, depth=4, ndim=2, element="enhanced", law=pf.LinearElastic, force=1.0):
    """20 long and 1 deep. Beam theory gives `deflection`."""
    ends = [clamp("left", ndim), pf.Boundary("right", force=(0, -force, 0)[:ndim])]
    shape = (*[depth + 1] * (ndim - 1), 20 * depth + 1)
    return pf.Problem(law.from_young(1.0, poisson), shape=shape, spacing=1 / depth, boundaries=ends, element=element)


def tip(solution):
    return -float(solution.u[0, 1, ..., -1].mean())


def deflection(poisson, ndim):
    """Timoshenko's beam, in plane strain for an image."""
    return 4 * 20**3 * (1 - poisson**2 * (ndim == 2)) + 20 * 2.4 * (1 + poisson)


def filled_rubber(poisson, size=64, ndim=2):
    """A stiff disc or ball in a cell of rubber."""
    is_filler = (np.linalg.norm(np.indices([size] * ndim) + 0.5 - size / 2, axis=0) < size * 20 / 64)[None]
    return pf.LinearElastic.from_young(np.where(is_filler, 1000.0, 1.0), np.where(is_filler, 0.3, poisson))


def cooks_membrane(spacing, element="enhanced"):
    """The top corner rises by 7.769."""
    edges = {3: {"ux": 0, "uy": 0}, 1: {"force": (0, 100)}}
    outline, rubber = [(0, 0), (48, 44), (48, 60), (0, 44)], pf.LinearElastic.from_young(250.0, 0.4999)
    return pf.Problem.from_polygon(outline, rubber, edges, spacing=spacing, element=element, smooth=True)


def punched_block(count, poisson=0.4999, element="enhanced"):
    """Half of a neo-Hookean block, pressed on the middle of its top."""
    rollers = [pf.Boundary("left", ux=0), pf.Boundary("bottom", uy=0), pf.Boundary("top", ux=0)]
    sides = [*rollers, pf.Boundary(((0, 1), (0.5, 1)), traction=(0, -1))]
    rubber = pf.NeoHookean.from_young(1.0, poisson)
    return pf.Problem(rubber, shape=(count + 1,) * 2, spacing=1 / count, boundaries=sides, element=element)


def kirsch_plate(radius, centre=(0, 0), **options):
    """Its edges carry the stresses of an endless plate under a unit tension, so the peak is 3."""

    def stresses(x, y):
        x, y = x - centre[0], y - centre[1]
        q, twice = radius**2 / (x * x + y * y), 2 * torch.atan2(y, x)
        even, odd = (q * (1 - 1.5 * q) * wave(2 * twice) for wave in (torch.cos, torch.sin))
        return 1 - 1.5 * q * twice.cos() - even, -0.5 * q * twice.sin() - odd, -0.5 * q * twice.cos() + even

    def traction(sign, first):
        return {"traction": [lambda x, y, part=part: sign * stresses(x, y)[part] for part in (first, first + 1)]}

    half = 3 * round(radius)
    plate = shapely.Polygon([(-half, -half), (half, -half), (half, half), (-half, half)], [circle(radius, centre)])
    edges = dict(enumerate([traction(-1, 1), traction(1, 0), traction(1, 1), traction(-1, 0)]))
    pins = [clamp((-half, -half)), pf.Boundary((half, -half), uy=0)]
    sheet = pf.LinearElastic.from_young(1.0, 0.3, "stress")
    return pf.Problem.from_polygon(plate, sheet, edges, spacing=1, boundaries=pins, **{"smooth": True, **options})


def annulus(inner=0.5, centre=(0, 0), **options):
    """The flow is 2 pi / ln(1 / inner)."""
    edges = {"exterior": {"value": 0}, "holes": {"value": 1}}
    return pf.Problem.from_polygon(ring(inner, centre), pf.Diffusion(1.0), edges, **{"smooth": True, **options})


def lame_errors(poisson, nodes=64, **options):
    """The relative error of u at each node within a thick cylinder under pressure."""
    tube = pf.LinearElastic.from_young(1.0, poisson)
    pins = [pf.Boundary(lambda x, y: x.abs() < 1e-9, ux=0), pf.Boundary(lambda x, y: y.abs() < 1e-9, uy=0)]
    options = {"shape": nodes + 1, "boundaries": pins, "smooth": True, **options}
    problem = pf.Problem.from_polygon(ring(), tube, {"holes": {"pressure": 1}}, **options)
    u = pf.solve(problem).u[0]
    points = torch.stack(problem.grid.coordinates(u))
    radius = points.norm(dim=0)
    exact = (1 + poisson) / 3 * (1 - 2 * poisson + radius**-2) * points
    return ((u - exact).norm(dim=0) / exact.norm(dim=0))[(radius >= 0.5) & (radius <= 1) & problem.domain[0, 0]]


def bimetal_curvature(plane, ndim=2, law=pf.LinearElastic):
    """Over Timoshenko's, for layers of two pixels each."""
    is_top = torch.arange(4)[:, None].expand(1, *[2] * (ndim - 2), 4, 80) < 2
    young, expansion = torch.where(is_top, 2.0, 1.0).double(), torch.where(is_top, 1e-5, 3e-5).double()
    strip = pf.Problem(law.from_young(young, 0.3, plane), spacing=0.25, thermal_strain=expansion, element="enhanced")
    line = pf.solve(strip).u[0, 1, ..., 2, :].reshape(-1, 81)[0]
    mismatch = 2e-5 * (1.3 if plane == "strain" and ndim == 2 else 1)
    return float(line[20] - 2 * line[40] + line[60]) / 5**2 / (24 * mismatch / (12 + 3 * 1.5))


def levin_error(ndim, element="standard", periodic=True, plane="strain"):
    """Of the effective expansion, against the one that the stiffness of any two-phase cell implies."""
    image = (torch.rand([24, 24] if ndim == 2 else [8, 8, 8], generator=torch.Generator().manual_seed(0)) < 0.4).int()
    young, poisson, alpha = {0: 1.0, 1: 20.0}, {0: 0.35, 1: 0.2}, {0: 6e-5, 1: 1e-5}
    options = {"ndim": ndim, "element": element, "periodic": periodic, "plane": plane}
    found = pf.effective(image, young, poisson=poisson, expansion=alpha, **options)
    phases = [pf.LinearElastic.from_young(young[one], poisson[one], plane) for one in (0, 1)]
    bulk = [float(ndim * one.lam + 2 * one.mu) for one in phases]
    free = [alpha[one] * (1 + poisson[one] * (ndim == 2 and plane == "strain")) for one in (0, 1)]
    unit = (torch.arange(found.tensor.shape[1]) < ndim).double()
    strain = torch.linalg.solve(found.tensor[0], unit)
    expected = free[0] * unit + (free[1] - free[0]) / (1 / bulk[1] - 1 / bulk[0]) * (strain - unit / bulk[0])
    return float((found.expansion[0] - expected).abs().max() / expected.abs().max())


def rotated_patch_error(ndim, spacing=(0.7, 0.9, 0.6)):
    """Of u and of the flux, with a linear field on one side and its true inflows on the others."""
    spin = torch.rand(ndim, ndim, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    turn, slope = (spin - spin.T).matrix_exp(), spin[0] + 1
    tensor = turn @ torch.tensor([10.0, 1.0, 3.0][:ndim], dtype=torch.float64).diag() @ turn.T
    entries = {"xyz"[i] + "xyz"[j]: tensor[i, j] for i in range(ndim) for j in range(i, ndim)}
    grid = pf.Grid.checked((6, 7, 8)[:ndim], spacing[:ndim])
    exact, flux = sum(part * along for part, along in zip(slope, grid.coordinates(slope), strict=True)), tensor @ slope
    sides = [pf.Boundary(side, flux=flux[at // 2] * (at % 2 * 2 - 1)) for at, side in enumerate(grid.sides) if at]
    material, sides = pf.AnisotropicDiffusion(**entries), [pf.Boundary("left", value=exact), *sides]
    solution = pf.solve(pf.Problem(material, boundaries=sides, **grid._asdict()), 1e-14)
    errors = (solution.u - exact) / exact.max(), (solution.flux[0].flatten(1) + flux[:, None]) / flux.norm()
    return max(float(error.abs().max()) for error in errors)
