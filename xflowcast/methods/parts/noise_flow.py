"""A flow along straight paths from standard noise, at flow time 0, to data at flow time 1."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from xflowcast.methods.parts import features
from xflowcast.methods.parts.solvers import Solver
from xflowcast.methods.parts.step_inputs import per_example

TIME_FEATURES = 5


def with_flow_time(context: Tensor, flow_time: Tensor) -> Tensor:
    # The root resolves the end of the path, where the finest scales take shape.
    angle = torch.pi * flow_time
    waves = [flow_time, (1 - flow_time).sqrt(), angle.sin(), angle.cos(), (2 * angle).sin()]
    return torch.cat([context, torch.stack(waves, 1)], 1)


class NoiseFlow(nn.Module):
    """The velocity that is exact for unit Gaussian data, plus a learned correction.

    The network's input and target then have unit size at every flow time, and an untrained
    flow is already the identity. Values are (batch, frames, *state).
    """

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def correction(
        self, scaled: Tensor, flow_time: Tensor, given: Tensor, context: Tensor
    ) -> Tensor:
        fields = torch.cat([features.stack(scaled), given], 1)
        output: Tensor = self.network(fields, with_flow_time(context, flow_time))
        return output.float().reshape(scaled.shape)

    def velocity(self, x: Tensor, flow_time: Tensor, given: Tensor, context: Tensor) -> Tensor:
        size = _size_at(per_example(flow_time, x))
        return (
            gaussian_velocity(x, flow_time)
            + self.correction(x / size, flow_time, given, context) / size
        )

    def follow(
        self, noise: Tensor, given: Tensor, context: Tensor, free: Tensor, solver: Solver
    ) -> Tensor:
        """Solve the ODE where `free` is 1.

        It is written for the path scaled to unit variance, along the angle from noise to data.
        There the velocity is the correction itself, so a Gaussian takes no steps to get right.
        """

        def velocity(progress: Tensor, scaled: Tensor) -> Tensor:
            data, rest = (torch.pi / 2 * progress).sin(), (torch.pi / 2 * progress).cos().relu()
            return (
                torch.pi / 2 * free * self.correction(scaled, data / (data + rest), given, context)
            )

        return solver.integrate(velocity, noise)

    def errors(
        self, data: Tensor, noise: Tensor, flow_time: Tensor, given: Tensor, context: Tensor
    ) -> Tensor:
        """Return the squared flow-matching error at each point."""
        t = per_example(flow_time, data)
        velocity = self.velocity(torch.lerp(noise, data, t), flow_time, given, context)
        return ((velocity - (data - noise)) * _size_at(t)).square()


def gaussian_velocity(x: Tensor, flow_time: Tensor) -> Tensor:
    t = per_example(flow_time, x)
    return (2 * t - 1) / _size_at(t) ** 2 * x


def _size_at(flow_time: Tensor) -> Tensor:
    return (flow_time**2 + (1 - flow_time) ** 2).sqrt()


def spread_times(count: int, device: torch.device) -> Tensor:
    """Draw flow times that cover 0 to 1 evenly, which steadies the loss of a small batch."""
    return (torch.arange(count, device=device) + torch.rand(1, device=device)) / count
