"""The penalty and the input noise, against closed forms."""

from dataclasses import replace

import pytest
import torch
from cases import autoregression, quick_fit
from torch.distributions import Normal as TorchNormal
from torch.distributions import kl_divergence

import xflowcast as xf
from xflowcast.methods.flow.stages import stages_of
from xflowcast.methods.parts.losses import Normal
from xflowcast.methods.parts.step_inputs import Batch, StepInputs
from xflowcast.model.model import parts_of

LEADS = 8


def fit(method, **options):
    shared = {"sample_dims": "run", "perturber": False, "history": 1, "max_steps": 1}
    return quick_fit(autoregression(30, 20), method=method, **shared | options)


@pytest.fixture(scope="module")
def direct():
    return fit("direct", horizon=LEADS)


def regularised(method, direct, **options):
    propagator = parts_of(fit(method, reference=direct, **options)).propagator
    return propagator.stepper if method == "flow" else propagator


def examples(method, size):
    torch.manual_seed(0)
    start = StepInputs(
        past=torch.randn(size, 1, 1, 1, 1),
        known=torch.ones(size, 1),
        clock=torch.ones(size, 1 + LEADS, len(method.static.cycle)),
        forcings=torch.ones(size, 1 + LEADS, 0, 1, 1),
        conditions=torch.ones(size, 0, 1, 1),
    )
    future = torch.randn(size, LEADS, 1, 1, 1)
    return Batch(start, future, torch.ones_like(future))


def last_loss(method, batch, **options):
    method.options = replace(method.options, **options)
    torch.manual_seed(1)
    return (method.stages() or stages_of(method))[-1].loss(batch).item()


@pytest.mark.parametrize(
    ("options", "weight"), [({"penalty": 0.5}, 0.5), ({"total_penalty": 5}, 5 / LEADS)]
)
def test_the_penalty_is_the_weighted_kl_of_a_step_from_the_reference(direct, options, weight):
    method = regularised("gaussian", direct, **options)
    batch, lead = examples(method, LEADS), 1 + torch.arange(LEADS)
    theirs = parts_of(direct).propagator.all_leads(batch.start)
    theirs = theirs.apply(lambda values: values[lead - 1, lead - 1, None])
    ours = Normal(theirs.mean + 1, theirs.log_deviation - 2)
    expected = kl_divergence(*(TorchNormal(law.mean, law.deviation) for law in (ours, theirs)))
    found = method.penalty(ours, batch, lead, batch.weights[:, :1])
    assert found.item() == pytest.approx(weight * expected.mean().item(), rel=1e-4)


@pytest.mark.parametrize("name", ["gaussian", "flow"])
def test_the_loss_holds_the_penalty_and_feels_the_noise(name, direct, monkeypatch):
    method = regularised(name, direct, penalty=0.5, noise_growth=1e-12)
    batch = examples(method, 64)
    penalised = last_loss(method, batch)
    monkeypatch.setattr(method, "penalty", lambda *_: 0.0)
    plain = last_loss(method, batch)
    monkeypatch.setattr(method, "penalty", lambda *_: 3.0)
    assert penalised > plain
    assert last_loss(method, batch) == pytest.approx(plain + 3)
    assert last_loss(method, batch, noise_growth=100) > plain + 3.1


@pytest.mark.parametrize(("noise_as", "power"), [(None, 0.5), ("variance", 0.5), ("deviation", 1)])
def test_noise_grows_with_the_lead_on_a_share_of_the_examples(direct, noise_as, power):
    options = {"noise_floor": 0.02, "noise_growth": 0.05, "noisy_share": 0.25}
    method = regularised("gaussian", direct, noise_as=noise_as, **options)
    batch = examples(method, 20_000)
    for lead in (1, LEADS):
        leads = torch.full((20_000,), lead)
        noisy, clean = (method.at_leads(batch, leads, noisy=x).start.past for x in (True, False))
        assert clean.equal(torch.cat([batch.start.past, batch.future], 1)[:, [lead - 1]])
        noise = (noisy - clean)[noisy != clean]
        assert len(noise) == pytest.approx(5000, rel=0.05)
        assert noise.std().item() == pytest.approx((0.02 + 0.05 * lead) ** power, rel=0.04)


@pytest.mark.parametrize("freeze", [True, False])
def test_the_deviations_layer_can_be_frozen_once_noise_begins(direct, freeze):
    method = regularised("gaussian", direct, noise_growth=0.1, freeze_deviation=freeze)
    learns = []
    for stage in method.requires_grad_().stages():
        loss = stage.loss(examples(method, 16))
        (slopes,) = torch.autograd.grad(loss, method.network.head.weight)
        learns.append(slopes.any(1).tolist())
    assert learns == [[True, True], [True, not freeze]]


@pytest.mark.parametrize(
    ("options", "advice"),
    [({"penalty": 5}, "total_penalty=5"), ({"total_penalty": LEADS}, "below the reference's 8")],
)
def test_a_weight_that_rewards_noise_is_warned_of(direct, options, advice):
    with pytest.warns(xf.XflowcastWarning, match=f"rewards noise.*{advice}"):
        fit("gaussian", reference=direct, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"total_penalty": 1}, "needs a direct model"),
        ({"total_penalty": -1}, "total_penalty"),
        ({"total_penalty": 1, "penalty": 0.1}, "Choose one"),
        ({"noise_as": "std"}, "deviation"),
        ({"freeze_deviation": True}, "got no noise"),
    ],
)
def test_a_recipe_that_cannot_be_followed_is_refused(options, message):
    with pytest.raises(xf.InputError, match=message):
        fit("gaussian", **options)
