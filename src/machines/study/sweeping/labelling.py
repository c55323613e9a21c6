"""The results of a sweep as xarray data."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import xarray

from machines.expression.tables import Array
from machines.model.names import Layout, unused_name
from machines.model.stages import has_stages, summed_stages
from machines.study.sweeping.design import SweepDesign
from machines.study.sweeping.results import ResultLabels


def labelled(design: SweepDesign, data: Array, labels: ResultLabels) -> xarray.DataArray | xarray.Dataset:
    """`data` has a row for each run. One quantity gives a `DataArray`, and several give a `Dataset`."""
    own = set(labels.axes)
    own |= {"stable"} if labels.has_stability else set()
    own |= {"date"} if labels.dates is not None else set()
    own |= {"run"} if design.index is not None else set()
    # A state or a parameter that is called as one of the result's own coordinates gives way to it.
    titles = [
        f"state.{path}" if path in own else path for path in (labels.names.paths if labels.names else ())
    ]
    taken = {"run", "stable", *own, *titles}
    varied = [f"param.{each.label}" if each.label in taken else each.label for each in design.varied]

    run_dims, coords = _run_coordinates(design, varied)
    data = data.reshape([len(coords[dim][1]) for dim in run_dims] + list(data.shape[1:]))
    dims = [*run_dims, *labels.axes]
    coords |= {axis: ([axis], along) for axis, along in labels.axes.items()}
    if labels.dates is not None:
        coords["date"] = (["t"], labels.dates)
    if labels.has_stability:
        coords["stable"] = (dims, data[..., -1] == 1)

    needs_renaming = bool(_netcdf_names([*coords, *titles]))
    if labels.names is None:
        array_class = SweptDataArray if needs_renaming else xarray.DataArray
        return array_class(data, coords, dims, name=labels.title)
    dataset_class = SweptDataset if needs_renaming else xarray.Dataset
    return dataset_class(_quantities(labels.names, titles, dims, data, labels.has_stability), coords)


def _run_coordinates(
    design: SweepDesign, varied: list[str]
) -> tuple[list[str], dict[str, tuple[list[str], np.ndarray]]]:
    """The dimensions along which the runs lie, and each coordinate's dimensions and values."""
    if design.index is None:
        return varied, {name: ([name], values) for name, values in zip(varied, design.axes, strict=True)}
    columns = {"run": design.index, **dict(zip(varied, design.table.T, strict=True))}
    return ["run"], {name: (["run"], values) for name, values in columns.items()}


def _quantities(
    names: Layout, titles: Sequence[str], dims: Sequence[str], data: Array, are_equilibria: bool
) -> dict[str, tuple[list[str], Array]]:
    """Each quantity's dimensions and values. One that is an array has more dimensions, of its own."""
    if has_stages(names):
        names, totals = summed_stages(names, np.moveaxis(data[..., : names.size], -1, 0))
        data = np.moveaxis(totals, 0, -1)
    quantities = {}
    for title, shape, start, end in zip(titles, names.shapes, names.starts, names.starts[1:], strict=False):
        values = data[..., start:end]
        # A counter that grows in every run has no equilibrium to show.
        if are_equilibria and np.isinf(values).any() and not np.isfinite(values).any():
            continue
        own_dims = [f"{title}.axis_{k}" for k in range(len(shape))]
        quantities[title] = [*dims, *own_dims], values.reshape(data.shape[:-1] + shape)
    return quantities


def _netcdf_names(names: Iterable[Hashable]) -> dict[Hashable, str]:
    """Other names for those that NetCDF refuses: "all.k" for "*.k", and "a_b" for "a/b"."""
    texts = [name for name in names if isinstance(name, str)]
    legal = {name: re.sub(r"^\*", "all", name).replace("/", "_") for name in texts}
    return {name: unused_name(new, texts) for name, new in legal.items() if new != name}


class SweptDataArray(xarray.DataArray):  # type: ignore[no-untyped-call]
    """A `DataArray` with a name that NetCDF refuses, such as "*.k". It is renamed in the file only."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **options: Any) -> Any:
        plain = xarray.DataArray(self.variable, self.coords, name=self.name, attrs=self.attrs)
        return plain.rename(_netcdf_names({*self.dims, *self.coords})).to_netcdf(*args, **options)


class SweptDataset(xarray.Dataset):  # type: ignore[no-untyped-call]
    """A `Dataset` with a name that NetCDF refuses, such as "*.k". It is renamed in the file only."""

    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        return SweptDataArray(found) if isinstance(found, xarray.DataArray) else found

    def to_netcdf(self, *args: Any, **options: Any) -> Any:
        renamed = self.rename(_netcdf_names({*self.dims, *self.variables}))
        return xarray.Dataset.to_netcdf(renamed, *args, **options)
