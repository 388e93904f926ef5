import numpy as np
from scipy import fft

from xflowcast.systems import channel


def energy(model, state):
    return -np.sum(fft.irfft2(model.streamfunction(state)) * fft.irfft2(state))


def random_state(model):
    return (
        fft.rfft2(np.random.default_rng(0).normal(size=(2, channel.ROWS, channel.COLUMNS)))
        * model.resolved
    )


def test_energy_is_conserved_without_shear_or_friction(monkeypatch):
    monkeypatch.setattr(channel, "DRAG", 0)
    model = channel._TwoLayers()
    model.wind, model.damping = 0 * model.wind, 0
    start = state = random_state(model)
    for _ in range(10):
        state = model.advance(state)
    assert np.abs(state - start).mean() > 0.5 * np.abs(start).mean()
    np.testing.assert_allclose(energy(model, state), energy(model, start), rtol=1e-5)


def test_the_jet_is_chaotic():
    model = channel._TwoLayers()
    first = random_state(model)
    second = first * (1 + 1e-6)
    for _ in range(300):
        first, second = model.advance(first), model.advance(second)
    assert energy(model, first - second) > 1e-3 * energy(model, first)
