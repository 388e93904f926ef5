"""Training against drift: noise that grows with lead, and a pull toward a direct model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from xflowcast import limits
from xflowcast.errors import InputError, warn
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
    """At lead t, noise on the scaled input has variance ``noise_floor + noise_growth * t``.

    With `noise_as` "deviation", that sum is its standard deviation. `penalty` weighs one step's KL
    against one step's loss. `total_penalty` is the lambda of Parthipan et al.'s equation 6, which
    the reference's leads share.
    """

    penalty: float = 0.0
    noise_growth: float = 0.0
    noise_floor: float = 0.0
    noisy_share: float = 0.3
    total_penalty: float | None = None
    noise_as: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("penalty", "noise_growth", "noise_floor"):
            setattr(self, name, limits.check_number(name, getattr(self, name)))
        self.noisy_share = limits.check_number("noisy_share", self.noisy_share, most=1)
        if self.noise_as is not None:
            limits.check_choice("noise_as", self.noise_as, ("variance", "deviation"))
        if self.total_penalty is not None:
            self.total_penalty = limits.check_number("total_penalty", self.total_penalty)
            if self.penalty:
                raise InputError(
                    "penalty= and total_penalty= give the same weight, for one lead and for all "
                    "leads together, but got both. Choose one."
                )

    @property
    def is_noisy(self) -> bool:
        return self.noise_growth + self.noise_floor > 0

    @property
    def is_penalised(self) -> bool:
        return bool(self.penalty or self.total_penalty)

    @property
    def is_regularised(self) -> bool:
        return self.is_noisy or self.is_penalised

    @property
    def needs_reference(self) -> bool:
        return self.is_penalised

    def step_weight(self, leads: int) -> float:
        """Return the weight of a mean KL beside a mean loss, given the reference's leads."""
        return self.total_penalty / leads if self.total_penalty else self.penalty

    def noise_deviation(self, lead: Tensor) -> Tensor:
        level = self.noise_floor + self.noise_growth * lead
        return level if self.noise_as == "deviation" else level.sqrt()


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
        if config.reference is not None:
            _warn_of_rewarding_noise(options, config.reference.leads)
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
            size = options.noise_deviation(lead) * chosen
            # One draw for all frames of a history, as an error that has built up would be.
            noise = per_example(size, start.past) * torch.randn_like(start.last)
            start = replace(start, past=start.past + noise * self.static.active)
        return replace(later, start=start)

    def penalty(self, law: Normal, batch: Batch, lead: Tensor, weights: Tensor) -> Tensor | float:
        """Return the weighted KL of a step's law from the direct model's, made from the origin."""
        if self.reference is None or not self.options.is_penalised:
            return 0.0
        divergence = law.divergence(self.reference.at(self.static, batch.start, lead))
        return self.options.step_weight(self.leads) * weighted_mean(divergence, weights)


def _warn_of_rewarding_noise(options: Regularisation, leads: int) -> None:
    """The loss holds (1 - weight) * log(deviation), so from a weight of 1 a wider step pays."""
    if (weight := options.step_weight(leads)) >= 1:
        advice = (
            f"The lambda of Parthipan et al. is shared by the reference's {leads} leads: pass it "
            f"as total_penalty={weight:g}."
            if options.penalty
            else f"Keep total_penalty well below the reference's {leads} leads."
        )
        warn(
            f"The penalty has a weight of {weight:g} at each step. From 1 up it rewards noise more "
            f"than accuracy, and a rollout may diverge. {advice}"
        )
