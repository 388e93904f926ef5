"""The network of the direct method, which other methods can lean on."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from xflowcast.methods.parts import features
from xflowcast.methods.parts.features import NetworkInputs
from xflowcast.methods.parts.losses import Normal, softly_within, weighted_mean
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import Batch, StepInputs
from xflowcast.networks.shape import NetworkShape

OCTAVES = 4
LEAD_FEATURES = 2 + 2 * OCTAVES
LOG_RANGE = 6.0
LEAST_SIZE = 1e-3


class LeadGaussian(nn.Module):
    """Damped persistence and the size of its error at each lead, corrected by a network.

    The network sees the lead, and the hour and normal state at both ends. So the deviation varies
    with place, lead, hour, season and the state itself.
    """

    damping: Tensor
    size: Tensor

    def __init__(
        self, static: StaticFields, leads: int, build: Callable[[NetworkShape], nn.Module]
    ) -> None:
        super().__init__()
        self.leads = leads
        self.network = build(
            features.inputs_shape(
                static,
                2 * static.channels,
                inputs=static.channels + static.forcings,
                context=LEAD_FEATURES + static.daily_features,
                ahead=0,
            )
        )
        self.register_buffer("damping", torch.zeros(leads, *static.change.shape[1:]))
        self.register_buffer("size", torch.ones(leads, *static.change.shape[1:]))

    def fit_persistence(self, static: StaticFields, batch: Batch) -> None:
        seen = features.view(static, batch.start)
        first, later = seen.anomaly, batch.future - seen.coming

        def mean(values: Tensor) -> Tensor:
            dims = (0, -2, -1) if static.is_grid else (0,)
            return weighted_mean(values.expand_as(later), batch.weights, dims).view_as(self.size)

        self.damping.copy_(mean(first * later) / (mean(first.square()) + LEAST_SIZE**2))
        size = mean((later - self.damping * first).square()).sqrt()
        self.size.copy_(size.clamp(min=LEAST_SIZE).where(size > 0, 1.0))

    def forward(
        self,
        static: StaticFields,
        origin: NetworkInputs,
        lead: Tensor,
        clock: Tensor,
        forcings: Tensor,
    ) -> Normal:
        """Return each example's frame at `lead`, from 1, given that frame's clock and forcings."""
        normal, share = static.normal(clock), lead[:, None] / self.leads
        angles = torch.pi * share * 2 ** torch.arange(OCTAVES, device=lead.device)
        when = [
            share,
            share.log() / 4,
            angles.sin(),
            angles.cos(),
            clock[:, : static.daily_features],
        ]
        fields = torch.cat([origin.fields, features.stack(normal, forcings)], 1)
        output = self.network(fields, torch.cat([origin.context, *when], 1))
        shift, log_ratio = output.float().chunk(2, 1)
        size = self.size[lead - 1]
        mean = normal + self.damping[lead - 1] * origin.anomaly[:, 0] + size * shift
        return Normal(mean[:, None], (size.log() + softly_within(log_ratio, LOG_RANGE))[:, None])

    def at(
        self, static: StaticFields, start: StepInputs, lead: Tensor, rows: Tensor | None = None
    ) -> Normal:
        """Return the frame at each lead, for the start in the same place of `rows`."""
        rows = torch.arange(len(lead), device=lead.device) if rows is None else rows
        origin = features.view(static, start, 0).apply(lambda tensor: tensor[rows])
        clock = start.clock[rows, static.history - 1 + lead]
        return self(static, origin, lead, clock, start.forcings[rows, lead])
