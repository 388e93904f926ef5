"""A fitted model, as users see it."""

from __future__ import annotations

from dataclasses import asdict, fields
from html import escape
from os import PathLike
from pathlib import Path

import pandas as pd
from torch import nn

from xflowcast.core import Core, LogEntry
from xflowcast.storage.models import load_core, save_core


class Model:
    """A propagator and a perturber, with the variables, units, grid and step that they expect.

    Make one with ``ds.flowcast.fit()`` or `load_model`.
    """

    def __init__(self, core: Core) -> None:
        self._core = core

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._core.method

    @property
    def variables(self) -> list[str]:
        """The names of the predicted variables."""
        return [field.name for field in self._core.layout.state]

    @property
    def forcings(self) -> list[str]:
        """The names of the variables that must be given for the whole of a forecast."""
        return [field.name for field in self._core.layout.forcings]

    @property
    def history(self) -> int:
        """Frames that go into one model step."""
        return self._core.layout.history

    @property
    def horizon(self) -> int:
        """Frames that come out of one model step."""
        return self._core.layout.horizon

    @property
    def sigma(self) -> float | None:
        """What ``sigma="auto"`` stands for, in latent units. None without a perturber."""
        return self._core.sigma if self._core.perturber else None

    @property
    def log(self) -> pd.DataFrame:
        """One row for each validation: stage, step, seconds, training_loss, validation_loss."""
        rows = [asdict(entry) for entry in self._core.report.log]
        table = pd.DataFrame(rows, columns=[field.name for field in fields(LogEntry)])
        return table.astype({"validation_loss": float})

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model to a folder, atomically.

        Parameters
        ----------
        path : path
            A new or empty folder, or one that holds a model to replace.
        """
        save_core(self._core, Path(path).expanduser())

    def __repr__(self) -> str:
        rows = (f"  {name:10} {text}" for name, text in self._summary().items())
        return "\n".join([f"<xflowcast.Model {self.method!r}>", *rows])

    def _repr_html_(self) -> str:
        cell = 'style="text-align: left"'
        rows = (
            f"<tr><th {cell}>{name}</th><td {cell}>{escape(text)}</td></tr>"
            for name, text in self._summary().items()
        )
        caption = f"<caption {cell}>xflowcast.Model {self.method!r}</caption>"
        return f"<table>{caption}{''.join(rows)}</table>"

    def _summary(self) -> dict[str, str]:
        core, layout, report = self._core, self._core.layout, self._core.report
        rows = {
            "variables" if role == "state" else role: "; ".join(map(str, group))
            for role, group in layout.groups.items()
        }
        rows["grid"] = layout.describe_grid()
        if layout.sample_dims:
            rows["runs"] = ", ".join(layout.sample_dims)
        rows["step"] = f"{layout.step}, history {layout.history}, horizon {layout.horizon}"
        if core.propagator.has_network:
            weights = sum(weight.numel() for weight in core.modules.parameters())
            rows["network"] = f"{core.blueprint}; {weights:,} weights in all"
        rows["perturber"] = f'flow, sigma="auto" is {core.sigma:g}' if core.perturber else "none"
        rows["data"] = (
            f"{report.frames:,} frames, {report.dropped_frames:,} more dropped as unusable"
        )
        updates = {entry.stage: entry.step for entry in report.log}
        stages = "".join(f", {stage} {count:,} steps" for stage, count in updates.items())
        rows["training"] = (
            f"{report.seconds:.0f} s on {report.device}{stages}"
            + ", interrupted" * report.interrupted
        )
        return rows


def load_model(path: str | PathLike[str], *, network: nn.Module | None = None) -> Model:
    """Open a saved model. Nothing is unpickled, and no code that the files name is run.

    Parameters
    ----------
    path : path
        The folder given to `Model.save`.
    network : torch.nn.Module, optional
        For a model fitted with your own module: one built in the same way. It is copied.

    Returns
    -------
    Model
    """
    return Model(load_core(Path(path).expanduser(), network))


def core_of(model: Model) -> Core:
    return model._core
