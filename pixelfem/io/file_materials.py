"""The [[material]] tables of a problem file."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pixelfem.errors import InputError
from pixelfem.io.bodies import FieldOf
from pixelfem.io.file_conditions import vector_text
from pixelfem.io.toml_tables import Table, is_finite, is_point
from pixelfem.materials.anisotropic import ENTRIES, AnisotropicDiffusion
from pixelfem.materials.base import Material
from pixelfem.materials.diffusion import Diffusion
from pixelfem.materials.elastic import LinearElastic, NeoHookean
from pixelfem.problem.free_strain import ThermalStrain

# For a scalar field and for a solid: the keys of a material alone, and those that the whole body may have too.
OWN_KEYS = {1: ("conductivity", *ENTRIES[3]), 2: ("young", "poisson", "lam", "mu", "expansion")}
SHARED_KEYS = {1: ("source",), 2: ("body_force", "thermal_strain")}


class Materials:
    """Each method takes a function that turns one amount for each material into a field."""

    def __init__(self, top: Table, tables: list[Table], physics: str, ndim: int) -> None:
        self.top, self.tables, self.physics, self.ndim = top, tables, physics, ndim

    def _has(self, *keys: str) -> bool:
        return any(key in table for table in self.tables for key in keys)

    def _amounts(self, key: str) -> list[Any]:
        def amount(table: Table) -> Any:
            own = key
            default: Any = ...
            if key in ENTRIES[3] and key[0] != key[1]:
                default = 0
            elif key in ENTRIES[3] and "conductivity" in table:  # an isotropic phase beside one with a tensor
                own = "conductivity"
            if isinstance(listed := table.entries.get(own), list) and not is_point(listed):
                table.fail(
                    f"{own} is {repr(listed)[:60]}; write one number, or a pair for a range of pixels. Each phase has "
                    "a [[material]] table of its own, and { range = [low, high] } gives a family to sweep"
                )
            return table.get(own, lambda one: is_finite(one) or is_point(one), "a number", default)

        return [amount(table) for table in self.tables]

    def _conductor(self) -> tuple[Callable[..., Material], tuple[str, ...]]:
        if not self._has(*ENTRIES[3]):
            return Diffusion, ("conductivity",)
        keys = ENTRIES[self.ndim]
        for table in self.tables:
            table.refuse([key for key in ENTRIES[3] if key not in keys], "does not apply to an image")
            table.refuse(keys if "conductivity" in table else (), "does not go with conductivity")
        return lambda *entries: AnisotropicDiffusion(**dict(zip(keys, entries, strict=True))), keys

    def _law(self) -> tuple[Callable[..., Material], tuple[str, ...]]:
        """What makes the material, and the keys of its arguments."""
        if self.physics == Diffusion.physics:
            return self._conductor()
        law = LinearElastic if self.physics == LinearElastic.physics else NeoHookean
        plane = self.top.choice("plane", ("strain", "stress"), "strain")
        if not self._has("lam", "mu"):
            return partial(law.from_young, plane=plane), ("young", "poisson")
        for table in self.tables:
            table.refuse(["young", "poisson"], "does not go with lam and mu, in any material")
        if plane == "stress":
            self.top.fail("plane stress needs young and poisson; give those instead of lam and mu")
        return law, ("lam", "mu")

    def material(self, field: FieldOf) -> Material:
        make, keys = self._law()
        amounts = [self._amounts(key) for key in keys]
        coefficients = [field(one) for one in amounts]
        try:
            return make(*coefficients)
        except InputError:
            # Name the table at fault rather than a pixel.
            for table, *own in zip(self.tables, *amounts, strict=True):
                try:
                    for end in zip(*(np.broadcast_to(amount, 2).tolist() for amount in own), strict=True):
                        make(*end)
                except InputError as error:
                    table.fail(str(error))
            raise

    def _sums(self, key: str, field: FieldOf, size: int | None = None) -> Any:
        """The whole body's amount plus each material's own: a number, or a vector of this size."""
        if key not in self.top and not self._has(key):
            return None
        rows = [
            table.get(key, partial(is_point, ndim=size), vector_text(size), [0] * size)
            if size
            else [table.number(key, 0)]
            for table in (self.top, *self.tables)
        ]
        parts = [field(column.tolist()) for column in (np.array(rows[1:], dtype=np.float64) + rows[0]).T]
        return parts if size else parts[0]

    def source(self, field: FieldOf) -> Any:
        return (
            self._sums("source", field)
            if self.physics == Diffusion.physics
            else self._sums("body_force", field, self.ndim)
        )

    def thermal_strain(self, field: FieldOf, rise: Callable[[], Any]) -> Any:
        """`rise` gives the temperature above the one that is free of stress."""
        given = self._sums("thermal_strain", field)
        if "temperature" not in self.top:
            for table in (self.top, *self.tables):
                table.refuse(["expansion", "reference_temperature"], "has no effect unless the file has a temperature")
            return given
        expansion = field([table.number("expansion") for table in self.tables])
        return ThermalStrain(expansion, rise(), 0.0 if given is None else given)
