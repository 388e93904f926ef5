"""Training against drift: noise that grows with lead, and a pull toward a direct model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.methods.parts.config import MethodConfig, MethodOptions
from xflowcast.methods.parts.lead_gaussian import LeadGaussian
from xflowcast.methods.parts.losses import Normal, weighted_mean
from xflowcast.methods.parts.method import Method, require_single_frames
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import Batch, per_example
from xflowcast.packing.layout import Layout

LEADS_WITHOUT_REFERENCE = 20


@dataclass
class Regularisation(MethodOptions):
    """At lead t, noise on the scaled input has variance ``noise_floor + noise_growth * t``."""

    penalty: float = 0.0
    noise_growth: float = 0.0
    noise_floor: float = 0.0
    noisy_share: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("penalty", "noise_growth", "noise_floor"):
            setattr(self, name, limits.check_number(name, getattr(self, name)))
        self.noisy_share = limits.check_number("noisy_share", self.noisy_share, most=1)

    @property
    def is_noisy(self) -> bool:
        return self.noise_growth + self.noise_floor > 0

    @property
    def is_regularised(self) -> bool:
        return self.is_noisy or self.penalty > 0

    @property
    def needs_reference(self) -> bool:
        return self.penalty > 0


class Regularisable(Method):
    """A method that can train on the later frames of a window, as if it had got there itself."""

    options: Regularisation

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        super().__init__(static, config)
        self.options, shape = config.options, config.reference
        if shape is not None:
            self.reference = LeadGaussian(static, shape.leads, shape.network.build)
            self.reference.requires_grad_(False)
        self.leads = LEADS_WITHOUT_REFERENCE if shape is None else shape.leads

    @classmethod
    def check(cls, config: MethodConfig, layout: Layout) -> None:
        super().check(replace(config, reference=None), layout)
        options = config.options
        if options.needs_reference and config.reference is None:
            raise InputError(
                "A penalty, or residual=True, needs a direct model. Fit one with "
                "fit(method='direct', horizon=...), and pass it as reference=."
            )
        if config.reference is not None and not (options.needs_reference or options.is_noisy):
            raise InputError("Got reference=, but nothing that uses it. Add penalty=, such as 0.1.")
        if options.is_regularised or options.needs_reference:
            require_single_frames("A regularised model", layout)

    def train(self, mode: bool = True) -> Regularisable:
        super().train(mode)
        if self.reference is not None:
            self.reference.eval()
        return self

    def draw_leads(self, batch: Batch) -> Tensor:
        return torch.randint(1, self.leads + 1, (len(batch.start),), device=batch.future.device)

    def at_leads(self, batch: Batch, lead: Tensor, *, noisy: bool) -> Batch:
        """Return the step that ends at each example's lead, some of them from noisy frames."""
        later, options = batch.later(lead - 1), self.options
        start = later.start.hide_history()
        if noisy:
            chosen = torch.rand_like(start.known[:, 0]) < options.noisy_share
            size = (options.noise_floor + options.noise_growth * lead).sqrt() * chosen
            # One draw for all frames of a history, as an error that has built up would be.
            noise = per_example(size, start.past) * torch.randn_like(start.last)
            start = replace(start, past=start.past + noise * self.static.active)
        return replace(later, start=start)

    def penalty(self, law: Normal, batch: Batch, lead: Tensor, weights: Tensor) -> Tensor | float:
        """Return the weighted KL of a step's law from the direct model's, made from the origin."""
        if self.reference is None or not self.options.penalty:
            return 0.0
        divergence = law.divergence(self.reference.at(self.static, batch.start, lead))
        return self.options.penalty * weighted_mean(divergence, weights)
