"""An autoregressive Gaussian, trained on likelihood, through rollouts, or against drift."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.methods.parts import features
from xflowcast.methods.parts.config import MethodConfig
from xflowcast.methods.parts.features import NetworkInputs
from xflowcast.methods.parts.losses import Normal, softly_within, weighted_mean
from xflowcast.methods.parts.method import Advance, Noise, Stage, fresh_noise, rollout
from xflowcast.methods.parts.noise_limit import capped, set_noise_limit
from xflowcast.methods.parts.regulariser import Regularisable, Regularisation
from xflowcast.methods.parts.solvers import Solver
from xflowcast.methods.parts.static_fields import StaticFields
from xflowcast.methods.parts.step_inputs import Batch, Memory, StepInputs

LOG_RANGE = 6.0
ROLLOUT_MEMBERS = 4


@dataclass
class GaussianOptions(Regularisation):
    """`freeze_deviation` holds the last layer's weights for the deviation once noise begins."""

    rollout: int = 1
    residual: bool = False
    freeze_deviation: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.rollout = limits.check_count("rollout", self.rollout, limits.FRAMES)
        self.residual = limits.check_flag("residual", self.residual)
        if self.freeze_deviation is not None:
            self.freeze_deviation = limits.check_flag("freeze_deviation", self.freeze_deviation)
        if self.freeze_deviation and not self.is_noisy:
            raise InputError(
                "freeze_deviation=True takes effect once noise begins, but got no noise. Add "
                "noise_growth= or noise_floor=, or leave it out."
            )
        if self.rollout > 1 and (self.is_regularised or self.residual):
            raise InputError(
                "rollout= is an alternative to noise, a penalty and residual=True, but got both. "
                "Choose one."
            )

    @property
    def needs_reference(self) -> bool:
        return self.is_penalised or self.residual


class Gaussian(Regularisable):
    """Its memory is the last law that it drew from, then anything that the residual form needs."""

    takes = GaussianOptions
    options: GaussianOptions
    default_history = 2
    ceiling: Tensor

    def __init__(self, static: StaticFields, config: MethodConfig) -> None:
        super().__init__(static, config)
        made, guides = static.horizon * static.channels, 2 * static.channels * self.options.residual
        self.network = config.build(features.inputs_shape(static, 2 * made, inputs=guides))
        self.register_buffer("ceiling", torch.full(static.block, torch.inf))

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.static.block

    def stages(self) -> list[Stage]:
        options, horizon = self.options, self.static.horizon
        first = Stage("likelihood", self, self._likelihood, 0.4, horizon)
        if options.needs_reference:
            first = Stage("likelihood", self, partial(self._at_any_lead, False), 0.4, self.leads)
        if options.rollout > 1:
            ahead, cost = options.rollout * horizon, options.rollout
            return [first, Stage("rollouts", self, self._through_rollouts, 0.4, ahead, 1e-3, cost)]
        if options.is_noisy:
            loss = partial(self._at_any_lead, True)
            return [first, Stage("noisy inputs", self, loss, 0.4, self.leads, 1e-3)]
        return [Stage(first.name, self, first.loss, 0.8, first.ahead)]

    def conclude(self, batches: Iterable[Batch]) -> None:
        set_noise_limit(self.ceiling, lambda start: self._next(start)[0].deviation, batches)

    def keep_only(self, solver: Solver | None) -> None:
        if not self.options.residual:
            self.reference = None

    def step(self, start: StepInputs, noise: Noise, solver: Solver | None) -> Advance:
        law, kept = self._next(start)
        size = law.deviation if self.training else capped(law.deviation, self.ceiling, start)
        return law.mean + size * noise(0), (law.mean, law.log_deviation, *kept)

    def _next(self, start: StepInputs) -> tuple[Normal, Memory]:
        if self.options.residual:
            return self._law_beside_reference(start)
        return start.shared(self._law), ()

    def _law(
        self, start: StepInputs, guide: tuple[Tensor, Tensor] | None = None, frozen: bool = False
    ) -> Normal:
        """`guide` is the direct model's mean at the latest frame and at the next."""
        static, seen = self.static, features.view(self.static, start)
        fields, centre = seen.fields, seen.persisted
        if guide is not None:
            residual, move = start.last - guide[0], (guide[1] - guide[0]) / static.change
            fields = torch.cat(
                [fields, features.stack(residual * static.active, move * static.active)], 1
            )
            centre = guide[1] + residual
        network = partial(_with_frozen_deviation, self.network) if frozen else self.network
        output = network(fields, seen.context).float().unflatten(1, (2, static.horizon, -1))
        log_deviation = static.change.log() + softly_within(output[:, 1], LOG_RANGE)
        return Normal(centre + static.change * output[:, 0], log_deviation)

    def _law_beside_reference(self, start: StepInputs) -> tuple[Normal, Memory]:
        """Remember the origin, and hold the reference's last lead once that is passed."""
        static = self.static
        assert self.reference is not None
        if start.memory:
            lead, before, *held = start.memory[2:]
            origin = NetworkInputs(*held)
        else:
            lead, before = torch.zeros_like(start.known[:, 0]), start.last
            origin = features.view(static, start, 0)
        lead = (lead + 1).clamp(max=self.leads)
        clock, forcings = start.clock[:, static.history], start.forcings[:, 1]
        after = self.reference(static, origin, lead.long(), clock, forcings).mean
        return self._law(start, (before, after)), (lead, after, *vars(origin).values())

    def _likelihood(self, batch: Batch) -> Tensor:
        law = self._law(batch.start.hide_history())
        return weighted_mean(law.surprise(batch.future), batch.weights)

    def _through_rollouts(self, batch: Batch) -> Tensor:
        """Score each lead given the start alone, by the moments of a few members' laws."""
        start = batch.start.hide_history().repeat(ROLLOUT_MEMBERS)
        noise = fresh_noise(self, start)
        ends = [
            end for _, end in rollout(self, start, range(self.options.rollout), lambda _: noise)
        ]
        means, log_deviations = (
            torch.cat([end.memory[n] for end in ends], 1).unflatten(0, (-1, ROLLOUT_MEMBERS))
            for n in range(2)
        )
        law = Normal.of_mixture(means, (2 * log_deviations).exp())
        # So few members' mean is itself off, and blaming the model for that would narrow them.
        chance = means.var(1) / ROLLOUT_MEMBERS / (2 * law.deviation.square())
        return weighted_mean(law.surprise(batch.future) - chance, batch.weights)

    def _at_any_lead(self, noisy: bool, batch: Batch) -> Tensor:
        lead, guide = self.draw_leads(batch), None
        later = self.at_leads(batch, lead, noisy=noisy)
        if self.options.residual and self.reference is not None:
            before, after = (
                self.reference.at(self.static, batch.start, at).mean
                for at in ((lead - 1).clamp(min=1), lead)
            )
            guide = before.where(lead.view(-1, 1, 1, 1, 1) > 1, batch.start.last), after
        law = self._law(later.start, guide, noisy and bool(self.options.freeze_deviation))
        surprise = weighted_mean(law.surprise(later.future), later.weights)
        return surprise + self.penalty(law, batch, lead, later.weights)


def _with_frozen_deviation(network: nn.Module, *inputs: Tensor) -> Tensor:
    """Call a network, with no gradient for the second half of its head, which gives deviations."""
    held = {}
    for name, weight in network.get_submodule("head").named_parameters("head"):
        means, deviations = weight.chunk(2)
        held[name] = torch.cat([means, deviations.detach()])
    output: Tensor = torch.func.functional_call(network, held, inputs)
    return output
