"""Cut elements, pressure, the recovered peak and the mesh's error."""

import math
import warnings

import numpy as np
import pytest
import shapely
import shapes
import torch
from helpers import relative_error
from shapely import affinity

import pixelfem as pf

SHEET = pf.LinearElastic.from_young(1.0, 0.3, "stress")
ANGLE = shapely.Polygon([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)])
both = pytest.mark.parametrize("ndim", [2, 3])


def ball(size, radius, ndim, samples=4):
    """The share of each pixel that a ball in the middle fills."""
    offsets = (
        np.indices([size * samples] * ndim, sparse=True)[axis] + 0.5 - size * samples / 2 for axis in range(ndim)
    )
    fine = np.clip(radius * samples - np.sqrt(sum(part**2 for part in offsets)) + 0.5, 0, 1)
    return fine.reshape([size, samples] * ndim).mean(tuple(range(1, 2 * ndim, 2)))


@pytest.mark.parametrize("spacing", [0.13, (0.21, 0.08)])
@pytest.mark.parametrize("order", [1, -1])
def test_each_element_is_filled_as_shapely_says(spacing, order):
    body = affinity.rotate(shapely.Polygon(ANGLE.exterior.coords[::order], [shapes.circle(0.3, (0.5, 0.5), 9)]), 25)
    problem = pf.Problem.from_polygon(body, pf.Diffusion(1.0), spacing=spacing, smooth=True, source=1.0)
    centres, half = problem.grid.centres(), np.divide(problem.grid.steps, 2)
    boxes = shapely.box(*np.moveaxis(centres - half, -1, 0), *np.moveaxis(centres + half, -1, 0))
    expected = shapely.area(shapely.intersection(boxes, body)) / problem.grid.element_measure
    assert problem.fill[0].numpy() == pytest.approx(expected, abs=1e-6)
    assert float(problem.load.sum()) == pytest.approx(body.area, rel=1e-7)


def test_an_outline_along_the_grid_gives_the_same_as_without_smooth():
    edges = {4: {"ux": 0, "uy": 0}, 0: {"uy": 0}, 1: {"traction": (lambda x, y: y, 0)}, 2: {"pressure": 2}}
    plain, smooth = (
        pf.solve(pf.Problem.from_polygon(ANGLE, SHEET, edges, shape=17, smooth=one)) for one in (False, True)
    )
    assert relative_error(smooth.u, plain.u) < 1e-9


@pytest.mark.parametrize("inner", [0.25, 0.5, 0.7])
@pytest.mark.parametrize("centre", [(0, 0), (0.011, 0.023)])
def test_flow_through_an_annulus(inner, centre):
    solution = pf.solve(shapes.annulus(inner, centre, shape=64, bounds=(-1, -1, 1.03, 1.03)))
    assert float(solution.flow["holes"]) == pytest.approx(2 * math.pi / -math.log(inner), rel=0.002)
    assert solution.iterations <= 8


@pytest.mark.parametrize(("film", "tolerance"), [(1, 5e-4), (10, 2e-3), (1e6, 0.01)])
def test_convection_acts_on_the_true_surface(film, tolerance):
    edges = {"exterior": {"convection": (film, 0)}, "holes": {"convection": (film, 1)}}
    solution = pf.solve(pf.Problem.from_polygon(shapes.ring(), pf.Diffusion(1.0), edges, shape=64, smooth=True))
    assert float(solution.flow["holes"]) == pytest.approx(2 * math.pi / (math.log(2) + 3 / film), rel=tolerance)


@pytest.mark.parametrize("length", [1.001, 1.03, 1.05, 1.099])
@pytest.mark.parametrize(("end", "film"), [({"value": 1}, math.inf), ({"convection": (50, 1)}, 50)])
def test_a_wall_that_ends_between_two_nodes_is_exact(length, end, film):
    wall = shapely.box(0, 0, length, 0.4)
    problem = pf.Problem.from_polygon(wall, pf.Diffusion(2.0), {2: {"value": 0}, 0: end}, spacing=0.1, smooth=True)
    tolerance = 2e-3 if length == 1.001 and film == math.inf else 1e-7  # so near, the node takes the value
    assert float(pf.solve(problem).flow["edge 0"]) == pytest.approx(0.4 / (length / 2 + 1 / film), rel=tolerance)


@pytest.mark.parametrize("length", [1.001, 1.03, 1.09])
def test_a_side_of_a_grid_that_overshoots_the_polygon_stands_for_its_edge(length):
    plate, options = shapely.box(0, 0, length, length), {"spacing": 0.1, "smooth": True}
    ends = [pf.Boundary("left", value=0), pf.Boundary("right", value=1)]
    heat = pf.solve(pf.Problem.from_polygon(plate, pf.Diffusion(2.0), boundaries=ends, **options))
    assert float(heat.flow["right"]) == pytest.approx(2, rel=5e-3)
    sides = [pf.Boundary("left", ux=0), pf.Boundary("bottom", uy=0), pf.Boundary("top", "lid", traction=(0, 3))]
    pulled = pf.solve(pf.Problem.from_polygon(plate, SHEET, boundaries=sides, **options))
    assert pulled.flow["lid"][0].tolist() == pytest.approx([0, 3 * length])
    assert (pulled.von_mises - 3).abs().max() < 1e-5


def test_a_force_on_a_patch_spares_the_outer_nodes_of_slivers():
    def stretch(length):
        ends = [shapes.clamp("left"), pf.Boundary(lambda x, y: x > 0.75, force=(1, 0))]
        plate = shapely.box(0, 0, length, 0.4)
        return float(pf.solve(pf.Problem.from_polygon(plate, SHEET, spacing=0.1, boundaries=ends, smooth=True)).u.max())

    assert stretch(1.0001) == pytest.approx(stretch(1), rel=0.1)


def test_a_gap_that_the_grid_closes_gives_a_warning():
    plate, options = shapely.box(0, 0, 4, 2), {"spacing": 0.1, "smooth": True}
    with pytest.warns(pf.PixelfemWarning, match="gap .* is closed"):
        pf.Problem.from_polygon(plate - shapely.box(2.02, 0.2, 2.18, 1.8), SHEET, **options)
    notch, comb = (
        shapely.Polygon([(2, 1.03), (2.5, 2), (1.5, 2)]),
        shapely.box(2.02, 0.2, 3, 2) | shapely.box(1, 0.2, 1.96, 2),
    )
    for cut_out in (shapely.box(2, 0.2, 2.1, 1.8), shapely.box(2.02, 0.2, 2.28, 1.8), notch, comb):
        with warnings.catch_warnings(action="error"):
            pf.Problem.from_polygon(plate - cut_out, SHEET, **options)


def test_slivers_show_no_false_stress():
    tube = pf.Problem.from_polygon(shapes.ring(), SHEET, {"holes": {"pressure": 1}}, shape=101, smooth=True)
    with pytest.warns(pf.PixelfemWarning, match="without supports"):
        solution = pf.solve(tube)
        assert "force" not in str(pf.check_mesh(solution, 2))
    assert float(solution.von_mises.max()) == pytest.approx(7 / 3, rel=0.15)


def test_paint_that_falls_short_of_a_grey_surface_gives_a_warning():
    def loaded(reach):
        paint = pf.grid.masks.sum_to_nodes(torch.from_numpy(ball(48, reach, 2) == 1)[None])
        return pf.Problem(SHEET, fill=1 - ball(48, 18, 2), boundaries=[pf.Boundary(paint, pressure=1)])

    with pytest.warns(pf.PixelfemWarning, match="falls short"):
        loaded(17)
    with warnings.catch_warnings(action="error"):
        assert torch.equal(loaded(18).load, loaded(20).load)


def test_a_prescribed_function_passes_the_patch_test():
    edges = {"exterior": {"ux": lambda x, y: 0.1 * x - 0.3 * y, "uy": lambda x, y: 0.2 * x}}
    problem = pf.Problem.from_polygon(affinity.rotate(ANGLE, 25), SHEET, edges, shape=24, smooth=True)
    strain = pf.solve(problem, 1e-12).strain[0, :, :, problem.inside[0]]
    assert (strain - strain.new_tensor([[0.1, -0.05], [-0.05, 0]])[..., None]).abs().max() < 1e-9


def test_two_values_can_meet_at_a_slanted_corner():
    for angle in range(0, 90, 7):
        square = affinity.rotate(shapely.box(0, 0, 1, 1), angle)
        edges = {0: {"value": 1}, (1, 2, 3): {"value": 0}}
        problem = pf.Problem.from_polygon(square, pf.Diffusion(1.0), edges, shape=41, smooth=True)
        assert float(pf.solve(problem).u[0, 0, 20, 20]) == pytest.approx(0.25, abs=0.005)


@pytest.mark.parametrize("sliver", [0.3, 1e-2, 1e-4, 2e-6, 1e-9])
@pytest.mark.parametrize("method", ["geometric", "aggregation"])
def test_slivers_do_not_slow_the_solver(sliver, method):
    def iterations(extra):
        body = shapely.box(0, 0, 64, 32 + extra) - shapely.Polygon(shapes.circle(10 - extra, (32, 16)))
        ends = [shapes.clamp("left"), pf.Boundary("right", force=(1, 1))]
        problem = pf.Problem.from_polygon(body, SHEET, spacing=1, boundaries=ends, smooth=extra > 0)
        return int(pf.solve(problem, method=method).iterations)

    assert iterations(sliver) <= 1.25 * iterations(0) + 1


@pytest.mark.parametrize(("element", "poisson"), [("standard", 0.3), ("enhanced", 0.3), ("enhanced", 0.499)])
def test_lames_cylinder(element, poisson):
    assert shapes.lame_errors(poisson, 64, element=element).square().mean().sqrt() < 0.004
    assert shapes.lame_errors(poisson, 200, element=element).max() < 0.005


@pytest.mark.filterwarnings("ignore:.*without supports")
@pytest.mark.parametrize("element", ["standard", "enhanced"])
def test_a_pressure_all_around_a_polygon_leaves_a_uniform_stress(element):
    body = affinity.rotate(shapely.Polygon(ANGLE.exterior.coords, [shapes.circle(0.3, (0.5, 0.5), 9)]), 25)
    edges = {"exterior": {"pressure": 3}, "holes": {"pressure": 3}}
    problem = pf.Problem.from_polygon(body, SHEET, edges, shape=24, smooth=True, element=element)
    stress = pf.solve(problem, 1e-12).stress[0, :, :, problem.fill[0] > 1e-3]
    assert (stress + 3 * torch.eye(2)[..., None]).abs().max() < 1e-5


@both
@pytest.mark.filterwarnings("ignore:.*without supports")
@pytest.mark.parametrize("is_smooth", [False, True])
def test_a_pressure_all_around_a_painted_body_leaves_a_uniform_stress(ndim, is_smooth):
    fill = ball(12, 5.2, ndim)[None] - ball(12, 1.9, ndim)[None]
    solid = pf.LinearElastic.from_young(np.ones_like(fill) if is_smooth else 1.0 * (fill > 0.5), 0.3)
    everywhere = pf.Boundary(np.ones([13] * ndim, dtype=bool), pressure=3)
    options = {"spacing": (0.7, 0.9, 0.6)[:ndim], "fill": fill if is_smooth else None}
    problem = pf.Problem(solid, boundaries=[everywhere], **options)
    stress = pf.solve(problem, 1e-12).stress[0, :, :, problem.inside[0]]
    assert (stress + 3 * torch.eye(ndim)[..., None]).abs().max() < 1e-6


@both
def test_a_pressure_pushes_on_each_side(ndim):
    grid = pf.Grid.checked((3, 4, 5)[:ndim], (0.7, 0.9, 0.6)[:ndim])
    for number, side in enumerate(grid.sides):
        problem = pf.Problem(
            pf.LinearElastic(1.0, 1.0), boundaries=[pf.Boundary(side, pressure=[2, 4])], **grid._asdict()
        )
        force = np.eye(ndim)[number // 2] * math.prod(grid.lengths) / grid.lengths[number // 2] * (1 - number % 2 * 2)
        assert problem.boundaries[side].load.numpy() == pytest.approx(np.outer([2, 4], force))


@pytest.mark.parametrize("smooth", [False, True])
def test_water_bears_on_a_slanted_dam_with_its_true_total(smooth):
    edges = {0: {"ux": 0, "uy": 0}, 2: {"pressure": lambda x, y: 4 - y, "name": "water"}}
    dam = pf.Problem.from_polygon([(0, 0), (3, 0), (1.3, 4)], SHEET, edges, smooth=smooth)
    assert pf.solve(dam).flow["water"][0].tolist() == pytest.approx([8, -2.6], rel=2e-3)


def test_a_pressure_on_a_large_strain_law_says_that_it_does_not_follow():
    with pytest.warns(pf.PixelfemWarning, match="does not follow"):
        pf.Problem(pf.NeoHookean(1.0, 1.0), shape=(3, 3), boundaries=[pf.Boundary("top", pressure=1)])


@both
def test_a_flux_on_a_partly_filled_surface_counts_its_true_area(ndim):
    hole = ball(24, 7.3, ndim)[None]
    paint = pf.grid.masks.sum_to_nodes(torch.from_numpy(hole == 1), ndim)
    problem = pf.Problem(pf.Diffusion(1.0), fill=1 - hole, boundaries=[pf.Boundary(paint, "hole", flux=1)])
    assert float(problem.load.sum()) == pytest.approx(2 * math.pi * 7.3 * (2 * 7.3) ** (ndim - 2), rel=0.015)


def test_gradients_reach_the_fill_the_pressure_and_the_peak():
    def peak(fill, pressure):
        sides = [shapes.clamp("left"), pf.Boundary(lambda x, y: y > 2.5, pressure=pressure)]
        whole = torch.cat([fill, torch.ones(3, 5, dtype=fill.dtype)])
        solution = pf.solve(pf.Problem(SHEET, fill=whole, boundaries=sides, source=(0, -1)), 1e-12)
        return solution.u.sum() + solution.von_mises.sum(), solution._peak("von_mises").value

    inputs = torch.linspace(0.2, 0.4, 5, dtype=torch.float64)[None], torch.tensor(0.5, dtype=torch.float64)
    assert torch.autograd.gradcheck(lambda pressure: peak(inputs[0], pressure)[1], inputs[1].requires_grad_())
    assert torch.autograd.gradcheck(lambda *own: peak(*own)[0], [one.requires_grad_() for one in inputs], rtol=1e-4)


@pytest.mark.parametrize(("radius", "tolerance"), [(16, 0.04), (32, 0.025)])
@pytest.mark.parametrize("centre", [(0, 0), (0.5, 0.5), (0.27, 0.81), (0.9, 0.13)])
def test_the_peak_at_a_hole(radius, tolerance, centre):
    peak = pf.solve(shapes.kirsch_plate(radius, centre)).peak("von_mises")
    assert float(peak.value) == pytest.approx(3, rel=tolerance)
    assert np.abs(peak.at[0].numpy() - centre) == pytest.approx([0, radius], abs=0.15 * radius)
    assert not peak.singular


def test_the_peak_at_a_cavity_in_a_volume():
    """An insulating ball raises a uniform flux by half. This is an eighth of the body around one."""
    fill = 1 - ball(64, 12, 3, 2)[None, :32, :32, 32:]

    def around_ball(x, y, z):
        return x * (1 + 12**3 / (2 * (x * x + y * y + z * z).clamp(min=1) ** 1.5))

    sides = [pf.Boundary(side, value=around_ball) for side in ("left", "right", "top", "front")]
    peak = pf.solve(pf.Problem(pf.Diffusion(1.0), fill=fill, boundaries=sides)).peak("flux")
    assert float(peak.value) == pytest.approx(1.5, rel=0.03)
    assert float(peak.at.norm()) == pytest.approx(12, abs=0.8)


def test_the_peak_of_a_bent_beam_is_on_its_surface():
    ends = [pf.Boundary("left", uy=0), pf.Boundary("right", uy=0), pf.Boundary((0, 0.5), ux=0)]
    beam = pf.Problem(SHEET, shape=(5, 41), spacing=0.25, source=(0, -1), boundaries=ends, element="enhanced")
    peak = pf.solve(beam).peak("principal")
    assert float(peak.value) == pytest.approx(75.2, rel=0.01)
    assert peak.at[0].tolist() == pytest.approx([5, 0])


def singular_problems():
    for angle in (0, 17, 45):
        edges = {4: {"ux": 0, "uy": 0}, 1: {"pressure": 1}}
        yield pf.Problem.from_polygon(affinity.rotate(ANGLE, angle), SHEET, edges, shape=33, smooth=True)
    yield shapes.kirsch_plate(16, smooth=False)
    yield shapes.cantilever(0.3, 4)
    yield shapes.cantilever(0.3, 2, 3)
    yield pf.Problem(SHEET, shape=(17, 17), boundaries=[shapes.clamp("left"), pf.Boundary((16, 8), force=(1, 0))])
    half = affinity.rotate(shapely.Polygon([(0, 0), (1, 0), (2, 0), (2, 1), (0, 1)]), 20)
    yield pf.Problem.from_polygon(half, pf.Diffusion(1.0), {0: {"value": 0}, 3: {"value": 1}}, smooth=True)
    grain = 1 + 9 * np.pad(np.ones((10, 10)), 11)
    yield pf.Problem(pf.Diffusion(grain), boundaries=[pf.Boundary("left", value=0), pf.Boundary("right", value=1)])


def test_a_peak_at_a_singular_corner_says_so():
    for problem in singular_problems():
        with pytest.warns(pf.PixelfemWarning, match="singular corner"):
            assert pf.solve(problem).peak("flux" if problem.components == 1 else "von_mises").singular


@pytest.mark.filterwarnings("ignore:.*nothing holds")
@pytest.mark.parametrize("seed", range(6))
def test_the_peak_in_thin_struts_is_never_trusted_and_never_wild(seed):
    solid = np.random.default_rng(seed).random((24, 24)) < 0.7
    ends = [shapes.clamp("left"), pf.Boundary("right", ux=1, uy=0)]
    solution = pf.solve(pf.Problem(pf.LinearElastic.from_young(1.0 * solid, 0.3), boundaries=ends, element="enhanced"))
    peak = solution._peak("von_mises")
    assert peak.singular
    assert 0.99 < peak.value / solution.von_mises.max() < 2


def test_a_peak_on_a_line_of_symmetry_or_in_a_uniform_field_is_not_singular():
    outline = np.concatenate([[(64, 0), (64, 64), (0, 64)], shapes.circle(16.3)[180::-1]]).round(9)
    edges = {0: {"traction": (1, 0)}, 2: {"ux": 0}, -1: {"uy": 0}}
    quarter = pf.solve(pf.Problem.from_polygon(outline, SHEET, edges, spacing=1, smooth=True))
    assert quarter.peak().at[0].tolist() == pytest.approx([0, 16.3], abs=1.6)
    rollers = {0: {"uy": 0}, 5: {"ux": 0}, (1, 2, 3, 4): {"pressure": [1, 2]}}
    squeezed = pf.solve(pf.Problem.from_polygon(ANGLE, SHEET, rollers, shape=17, smooth=True))
    assert squeezed.peak().value.tolist() == pytest.approx([1, 2])
    with pytest.raises(pf.InputError, match="von_mises, principal"):
        squeezed.peak("flux")


@pytest.mark.parametrize(("inside", "tolerance"), [(0.0, 0.002), (0.1, 0.002), (10.0, 0.006), (1000.0, 0.015)])
def test_a_grey_disc_gives_rayleighs_conductivity(inside, tolerance):
    grey, share = np.round(255 * ball(32, 9.3, 2, 16)).astype(np.uint8), math.pi * 9.3**2 / 32**2
    gain = (1 + inside) / (1 - inside)
    exact = 1 - 2 * share / (gain + share - 0.305827 * share**4 / gain)
    found = pf.effective(grey, {0: 1.0} | ({255: inside} if inside else {}), periodic=True, smooth=True)
    assert float(found.x) == pytest.approx(exact, rel=tolerance)
    assert found.phases[0].fraction == pytest.approx(1 - share, abs=1e-3)


@both
def test_a_grey_layer_is_in_series_across_it_and_in_parallel_along_it(ndim):
    grey = np.broadcast_to(np.array([0, 0, 0, 51, 255, 255], dtype=np.uint8), (*[3] * (ndim - 1), 6))
    weak = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    found = pf.effective(grey, {0: weak, 255: 5.0}, smooth=True, ndim=ndim)
    assert [found.x.item(), found.y.item()] == pytest.approx([6 / (3.8 + 2.2 / 5), (3.8 + 2.2 * 5) / 6])
    assert float(torch.autograd.grad(found.y, weak)[0]) == pytest.approx(3.8 / 6)


@pytest.mark.parametrize("inside", [0.0, 3.0, 1000.0])
def test_a_grey_disc_gives_the_stiffness_of_a_finer_image(inside):
    def stiffness(size):
        grey, options = ball(size, size * 0.29, 2, 8), {"poisson": 0.3, "periodic": True, "element": "enhanced"}
        return pf.effective(grey, {0: 1.0, 1: inside}, smooth=True, **options).tensor

    assert relative_error(stiffness(24), stiffness(96)) < 0.01


def test_smooth_refuses_what_it_cannot_mean():
    grey = np.arange(0, 256, 17, dtype=np.uint8).reshape(4, 4)
    for phases, options, message in [
        ({0: 1.0, 100: 2.0}, {}, "255 is far from every phase"),
        ({"#ffffff": 1.0}, {}, "grey levels"),
        ({255: 1.0}, {"threshold": 100}, "choose one"),
        ({0: 1.0, 255: 2.0}, {"bounds": True}, "no conductivity tensor"),
    ]:
        with pytest.raises(pf.InputError, match=message):
            pf.effective(grey, phases, smooth=True, **options)
    with pytest.raises(pf.InputError, match="from 0 to 1"):
        pf.Problem(SHEET, fill=grey)


def test_the_mesh_check_extrapolates_to_the_continuum():
    check = pf.check_mesh(shapes.annulus(shape=48))
    flow, exact = check.flow["holes"], 2 * math.pi / math.log(2)
    assert abs(float(flow.extrapolated) - exact) < 0.3 * abs(float(flow.values[0]) - exact)
    assert float(flow.moved) == float(flow.values[-1] - flow.values[0])
    assert float(check.peak["flux"].extrapolated) == pytest.approx(2 / math.log(2), rel=0.02)
    assert "flow through holes" in str(check)


@both
def test_the_mesh_check_says_that_a_singular_peak_does_not_converge(ndim):
    solution = pf.solve(shapes.cantilever(0.3, 1, ndim, "standard"))
    check = pf.check_mesh(solution)
    assert float(check.peak["u"].extrapolated) == pytest.approx(shapes.deflection(0.3, ndim), rel=0.03)
    assert check.flow["left"].extrapolated[0, 1] == pytest.approx(1)
    assert check.peak["von_mises"].extrapolated.isnan()
    assert str(check).endswith("it does not converge")


def test_the_mesh_check_refines_fields_and_masks_as_an_image_would_be():
    image, heat = torch.rand(5, 7, dtype=torch.float64) + 0.1, torch.rand(5, 7, dtype=torch.float64)

    def build(factor):
        x, _ = pf.Grid((5 * factor + 1, 7 * factor + 1), 1 / factor).coordinates(image)
        sides = [pf.Boundary(x <= 1, "cold", value=x), pf.Boundary("top", convection=(1 + x, [0, 2]))]
        finer = [pf.grid.masks.refined(field[None], factor) for field in (image, heat)]
        return pf.Problem(pf.Diffusion(finer[0]), spacing=1 / factor, boundaries=sides, source=finer[1])

    found = pf.check_mesh(build(1), 2).flow["cold"].values[1]
    assert relative_error(found, pf.solve(build(2)).flow["cold"]) < 1e-12


def test_a_refined_grey_surface_keeps_its_whole_load():
    hole = ball(24, 7.3, 2)
    paint = pf.grid.masks.sum_to_nodes(torch.from_numpy(hole == 1)[None])
    sides = [pf.Boundary(paint, "hole", flux=1), pf.Boundary("left", value=0)]
    flows = pf.check_mesh(pf.Problem(pf.Diffusion(1.0), fill=1 - hole, boundaries=sides)).flow["hole"].values
    assert flows.flatten().tolist() == pytest.approx([2 * math.pi * 7.3] * 3, rel=0.01)
    fill = pf.grid.masks.refined(torch.from_numpy(1 - hole)[None], 3)
    paint = pf.grid.masks.sum_to_nodes(fill == 0)
    blocks = pf.Problem(pf.Diffusion(1.0), spacing=1 / 3, fill=fill, boundaries=[pf.Boundary(paint, flux=1)])
    assert float(blocks.load.sum()) == pytest.approx(2 * math.pi * 7.3, rel=0.01)


@both
def test_the_mesh_check_sharpens_a_grey_edge(ndim):
    fill = 1 - ball(12, 3.4, ndim, 8)[None]
    finer = pf.problem.refining.finer(pf.Problem(pf.Diffusion(1.0), fill=fill), 4).fill[0].numpy()
    assert finer.sum() == pytest.approx(fill.sum() * 4**ndim)
    assert np.abs(finer - (1 - ball(48, 13.6, ndim, 2))).max() < 0.3


def test_the_mesh_check_refuses_what_it_cannot_refine():
    bar = pf.Problem(pf.Diffusion(1.0), shape=(3, 3), boundaries=[pf.Boundary("left", value=[0, 1])], source=1)
    with pytest.raises(pf.InputError, match="as it was built"):
        pf.check_mesh(bar[0])
    with pytest.raises(pf.InputError, match="nodal loads"), warnings.catch_warnings(action="error"):
        pf.check_mesh(pf.Problem(pf.Diffusion(1.0), bar.fixed, bar.values, bar.load))
