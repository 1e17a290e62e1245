"""Options and output that several commands share."""

import json
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch

from pixelfem import datasets
from pixelfem._utils.ledger import allow_rewriting
from pixelfem.errors import InputError, PixelfemWarning
from pixelfem.io.effective_files import Row, write_table
from pixelfem.io.export import FORMATS, MOST_PANELS
from pixelfem.io.preparing import NO_VOXEL_SIZE
from pixelfem.io.problem_file import Loaded
from pixelfem.io.quantities import Extreme, extremes
from pixelfem.materials.paper import PHYSICS
from pixelfem.solver.mesh_error import MeshCheck
from pixelfem.solver.peak import AT_A_SINGULARITY, Peak
from pixelfem.solver.solution import Solution
from pixelfem.solver.status import Status, count_statuses

# The stress takes more memory than the solve.
_UNKNOWNS_FOR_A_PEAK = 3_000_000

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON, and nothing else.")


def result_options(command: Callable[..., None]) -> Callable[..., None]:
    formats = f"A file to write: {', '.join(FORMATS)}. May be repeated."
    command = click.option("-o", "--output", "outputs", multiple=True, metavar="OUT", help=formats)(command)
    fields = click.Choice(["u", "flux", "ux", "uy", "uz", "von_mises", "jacobian", "std"])
    purpose = "What a picture shows, whose extremes are printed, and an .npz holds beside u."
    return click.option("--field", type=fields, default="u", show_default=True, help=purpose)(json_option(command))


def problem_options(command: Callable[..., None]) -> Callable[..., None]:
    """FILE, and the keywords of `read_problem`."""
    limits: dict[str, Any] = {"type": (float, float), "metavar": "LOW HIGH"}
    for option in (
        click.option("--load-range", **limits, help="The same for loads.  [default: the value range]"),
        click.option("--value-range", **limits, help="What a marker array's 0 and 1 mean.  [default: -1 1]"),
        click.option("--physics", type=click.Choice(PHYSICS), help="The law of a marker array."),
        click.argument("file"),
    ):
        command = option(command)
    return command


def _finite_or_null(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite_or_null(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite_or_null(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: Any) -> None:
    click.echo(json.dumps(_finite_or_null(value)))


def named_dataset(file: str, physics: str | None = None, **reading: Any) -> Any:
    """The dataset that FILE names, unless there is such a file."""
    if file.lower() not in datasets.NAMES or Path(file).is_file():
        return None
    if given := [name for name, option in reading.items() if option is not None]:
        raise InputError(f"{file}: --{given[0].replace('_', '-')} is for marker arrays, not datasets; leave it out")
    found = datasets.get(file)
    if physics not in (None, own := (found[0] if isinstance(found, list) else found).physics):
        raise InputError(f"{file}: this dataset's physics is {own}; leave --physics out")
    return found


def keep_finished(tables: Sequence[str], rows: Sequence[Row]) -> KeyboardInterrupt:
    """Writes the rows that were done when a command was interrupted. Returns the interrupt, which says so."""
    if not (tables and rows):
        return KeyboardInterrupt()
    allow_rewriting()  # the interrupt may have come between two tables
    for table in tables:
        write_table(table, rows)
    finished = "the finished row is" if len(rows) == 1 else f"the {len(rows):,} finished rows are"
    return KeyboardInterrupt(f"interrupted; {finished} in {', '.join(tables)}")


def captions(file: str, count: int, loaded: Loaded | None) -> dict[str, Any]:
    """The keywords of `write_solution` that label a picture."""
    page, titles = loaded.page if loaded else None, [Path(file).name]
    if count > 1 or page is not None:
        numbers = [page] if isinstance(page, int) else range(min(count, MOST_PANELS))
        titles = [f"{titles[0]}, {'problem' if page is None else 'page'} {number}" for number in numbers]
    return {"titles": titles, "unit": loaded.calibration.unit if loaded and loaded.calibration else ""}


def _listed(numbers: Any) -> str:
    text = np.array2string(np.array(numbers), separator=", ", formatter={"float": "{:.7g}".format})
    return " ".join(text.split())


class Summary:
    """What is printed about a solution, gathered batch by batch."""

    def __init__(self, loaded: Loaded | None, field: str) -> None:
        self.segmentation, self.calibration = (loaded.segmentation, loaded.calibration) if loaded else (None, None)
        self.has_no_size = bool(loaded and loaded.has_no_size)
        self.field, self.label, self.overconfident = field, field, 0
        self.extremes: list[Extreme] = []
        self.components = 1
        self.peak: tuple[str, Peak] | None = None
        self.mesh: MeshCheck | None = None
        self.flow: dict[str, list[Any]] = defaultdict(list)
        self.at_point: dict[str, list[Any]] = defaultdict(list)
        self.at_point_std: dict[str, list[Any]] = defaultdict(list)
        self.flow_std: dict[str, list[Any]] = defaultdict(list)
        self.means: dict[str, list[Any]] = defaultdict(list)
        self.lists: dict[str, list[Any]] = defaultdict(list)

    def add(self, solution: Solution) -> Solution:
        self.components, std = solution.problem.components, solution.std
        self.label, found = extremes(solution, self.field)
        found = self.extremes + [one._replace(problem=one.problem + len(self.lists["status"])) for one in found]
        self.extremes = [pick(found, key=lambda one: one.value) for pick in (min, max) if found]
        for name, total in solution.flow.items():
            self.flow[name] += total.tolist()
            if ((nodes := solution.problem.boundaries[name].nodes).flatten(1).sum(1) == 1).all():
                self.at_point[name] += torch.where(nodes[:, None], solution.u, 0).flatten(2).sum(2).tolist()
                if std is not None:
                    self.at_point_std[name] += torch.where(nodes[:, None], std, 0).flatten(2).sum(2).tolist()
        for name, spread in solution.std_of("flow").items() if solution.spread and self.flow else ():
            self.flow_std[name] += spread.tolist()
        if solution.problem.periodic:
            name = "mean_flux" if self.components == 1 else "mean_stress"
            self.means[name] += getattr(solution, name).tolist()
        if not solution.problem.material.linear:
            self.lists["load_reached"] += solution.load_reached.tolist()
        self.lists["status"] += solution.status
        self.lists["method"] += solution.method
        self.lists["iterations"] += solution.iterations.tolist()
        if Status.UNCHECKED in solution.status:
            self.lists["error_estimate"] += [math.nan] * len(solution)
            return solution
        self.lists["error_estimate"] += solution.error_estimate.tolist()
        if std is not None:
            spread = (
                std.square().flatten(1).sum(1) / (solution.problem.domain.flatten(1).sum(1) * self.components)
            ).sqrt()
            self.overconfident += int((solution.error_estimate > 2 * spread).sum())
        return solution

    def add_peak(self, solution: Solution) -> None:
        """In a single problem: of a stress or flux that was asked for, and of a small solid's stress unasked."""
        is_small_solid = solution.problem.components > 1 and solution.u.numel() <= _UNKNOWNS_FOR_A_PEAK
        if len(solution) == 1 and (is_small_solid or self.field in ("flux", "von_mises")):
            name = "flux" if self.field == "flux" else "von_mises"
            self.peak = name, solution._peak(name)

    def _mesh_facts(self, several: bool) -> dict[str, Any]:
        facts: dict[str, Any] = {"error_estimate_leaves_out": "the mesh's error"}
        if self.peak:
            name, peak = self.peak
            facts["peak"] = {"field": name} | {key: part[0].tolist() for key, part in peak._asdict().items()}
        if self.mesh:
            facts["mesh"] = {"factors": self.mesh.factors}
            for kind, trends in (("flow", self.mesh.flow), ("peak", self.mesh.peak)):
                facts["mesh"][kind] = {
                    name: {
                        key: (part if several else part.squeeze(int(key == "values"))).tolist()
                        for key, part in trend._asdict().items()
                    }
                    for name, trend in trends.items()
                }
        return facts

    def print(self, outputs: tuple[str, ...], as_json: bool) -> None:
        """For one problem a flow is [C]; for several it is [B][C]."""
        statuses, several = self.lists["status"], len(self.lists["status"]) > 1
        named = {"flow": self.flow, "flow_std": self.flow_std, "u_at": self.at_point, "u_at_std": self.at_point_std}
        tables = {
            key: {name: rows if several else rows[0] for name, rows in table.items()} for key, table in named.items()
        }
        means = {name: rows if several else rows[0] for name, rows in self.means.items()}
        if self.overconfident:
            message = (
                f"the estimated error of {self.overconfident} of the problems is above two deviations; trust that "
                "estimate, or let `pixelfem train FILE --start MODEL --steps 0` scale the model's spread per problem"
            )
            warnings.warn(message, PixelfemWarning, stacklevel=2)
        if as_json:
            facts = {"converged": all(one.ok for one in statuses), **tables, **means, **self.lists, "outputs": outputs}
            facts["extremes"] = {"field": self.field} | {
                key: one._asdict() for key, one in zip(("min", "max"), self.extremes, strict=False)
            }
            facts |= self._mesh_facts(several)
            print_json(facts | ({"phases": dict(self.segmentation.phases)} if self.segmentation else {}))
            return
        if self.calibration:
            click.echo(self.calibration.describe())
        if self.has_no_size:
            click.echo(f"{NO_VOXEL_SIZE} of size 1; pixel_size gives one")
        if self.segmentation:
            click.echo(self.segmentation.describe())
        largest = max(self.lists["error_estimate"])
        estimate = "" if Status.UNCHECKED in statuses else f", estimated RMS error {'up to ' * several}{largest:.2g}"
        click.echo(count_statuses(statuses) + estimate)
        if (least_share := min(self.lists.get("load_reached", [1]))) < 1:
            click.echo(f"the load path ended at {least_share:.1%} of the load" + " in the worst problem" * several)
        if estimate:
            click.echo(
                "that estimate leaves out the mesh's error" + ", which solve --check-mesh measures" * (not self.mesh)
            )
        flow = "flow through" if self.components == 1 else "force at"
        headings = flow, f"deviation of the {flow}", "u at", "deviation of u at"
        probes = [name for name in self.at_point if not np.any(self.flow[name])]
        for (key, table), words in zip(tables.items(), headings, strict=True):
            for name, numbers in table.items():
                if key.startswith("flow") and name in probes:
                    continue
                click.echo(f"{words} {name if name.isprintable() else repr(name)}: {_listed(numbers)}")
        for name, numbers in means.items():
            click.echo(f"{name.replace('_', ' ')} of the cell: {_listed(numbers)}")
        if self.extremes:
            least, greatest = (
                f"{one.value:.7g} at ({', '.join(f'{part:.6g}' for part in one.at)})"
                + f" in problem {one.problem}" * several
                for one in self.extremes
            )
            click.echo(f"{self.label} runs from {least} to {greatest}")
        if self.peak:
            name, (value, at, singular) = self.peak
            line = f"peak of {name}: {float(value):.6g} at ({', '.join(f'{part:.6g}' for part in at[0].tolist())})"
            click.echo(line + f"; it {AT_A_SINGULARITY}" * bool(singular))
        if self.mesh:
            click.echo(str(self.mesh))
        if outputs:
            click.echo(f"wrote {', '.join(outputs)}")
