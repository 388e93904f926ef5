"""An autoregressive Gaussian, trained on likelihood, through rollouts, or against drift."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from xflowcast import limits
from xflowcast.errors import InputError
from xflowcast.methods import features
from xflowcast.methods.base import Advance, Noise, Stage, fresh_noise, rollout
from xflowcast.methods.ceiling import capped, set_ceiling
from xflowcast.methods.domain import Domain
from xflowcast.methods.features import View
from xflowcast.methods.losses import Normal, softly_within, weighted_mean
from xflowcast.methods.recipe import Recipe
from xflowcast.methods.regulariser import Regularisable, Regularisation
from xflowcast.methods.situation import Batch, Memory, Situation
from xflowcast.methods.solvers import Solver

LOG_RANGE = 6.0
ROLLOUT_MEMBERS = 4


@dataclass
class GaussianOptions(Regularisation):
    rollout: int = 1
    residual: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.rollout = limits.check_count("rollout", self.rollout, limits.FRAMES)
        self.residual = limits.check_flag("residual", self.residual)
        if self.rollout > 1 and (self.is_regularised or self.residual):
            raise InputError(
                "rollout= is an alternative to noise, a penalty and residual=True, but got both. "
                "Choose one."
            )

    @property
    def needs_reference(self) -> bool:
        return self.penalty > 0 or self.residual


class Gaussian(Regularisable):
    """Its memory is the last law that it drew from, then anything that the residual form needs."""

    takes = GaussianOptions
    options: GaussianOptions
    default_history = 2
    ceiling: Tensor

    def __init__(self, domain: Domain, recipe: Recipe) -> None:
        super().__init__(domain, recipe)
        made, guides = domain.horizon * domain.channels, 2 * domain.channels * self.options.residual
        self.network = recipe.build(features.view_ports(domain, 2 * made, inputs=guides))
        self.register_buffer("ceiling", torch.full(domain.block, torch.inf))

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.domain.block

    def stages(self) -> list[Stage]:
        options, horizon = self.options, self.domain.horizon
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

    def conclude(self, batches: list[Batch]) -> None:
        set_ceiling(self.ceiling, lambda start: self._next(start)[0].deviation, batches)

    def keep_only(self, solver: Solver | None) -> None:
        if not self.options.residual:
            self.reference = None

    def step(self, start: Situation, noise: Noise, solver: Solver | None) -> Advance:
        law, kept = self._next(start)
        size = law.deviation if self.training else capped(law.deviation, self.ceiling, start)
        return law.mean + size * noise(0), (law.mean, law.log_deviation, *kept)

    def _next(self, start: Situation) -> tuple[Normal, Memory]:
        if self.options.residual:
            return self._law_beside_reference(start)
        return start.shared(self._law), ()

    def _law(self, start: Situation, guide: tuple[Tensor, Tensor] | None = None) -> Normal:
        """`guide` is the direct model's mean at the latest frame and at the next."""
        domain, seen = self.domain, features.view(self.domain, start)
        fields, centre = seen.fields, seen.persisted
        if guide is not None:
            residual, move = start.last - guide[0], (guide[1] - guide[0]) / domain.change
            fields = torch.cat(
                [fields, features.stack(residual * domain.active, move * domain.active)], 1
            )
            centre = guide[1] + residual
        output = self.network(fields, seen.context).float().unflatten(1, (2, domain.horizon, -1))
        log_deviation = domain.change.log() + softly_within(output[:, 1], LOG_RANGE)
        return Normal(centre + domain.change * output[:, 0], log_deviation)

    def _law_beside_reference(self, start: Situation) -> tuple[Normal, Memory]:
        """Remember the origin, and hold the reference's last lead once that is passed."""
        domain = self.domain
        assert self.reference is not None
        if start.memory:
            lead, before, *held = start.memory[2:]
            origin = View(*held)
        else:
            lead, before = torch.zeros_like(start.known[:, 0]), start.last
            origin = features.view(domain, start, 0)
        lead = (lead + 1).clamp(max=self.leads)
        clock, forcings = start.clock[:, domain.history], start.forcings[:, 1]
        after = self.reference(domain, origin, lead.long(), clock, forcings).mean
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
                self.reference.at(self.domain, batch.start, at).mean
                for at in ((lead - 1).clamp(min=1), lead)
            )
            guide = before.where(lead.view(-1, 1, 1, 1, 1) > 1, batch.start.last), after
        law = self._law(later.start, guide)
        surprise = weighted_mean(law.surprise(later.future), later.weights)
        return surprise + self.penalty(law, batch, lead, later.weights)
