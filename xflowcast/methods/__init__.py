"""Ways to advance a state, on tensors. A new method is one file, and one entry here."""

from xflowcast.methods.advection import Advection
from xflowcast.methods.baselines import Climatology, Persistence
from xflowcast.methods.ddpm import DDPM
from xflowcast.methods.direct import Direct
from xflowcast.methods.flow.method import FlowBlend
from xflowcast.methods.follmer import Follmer
from xflowcast.methods.gaussian import Gaussian
from xflowcast.methods.hidden_ode.method import HiddenODE
from xflowcast.methods.linear.method import LinearForecast
from xflowcast.methods.parts.method import Method
from xflowcast.methods.regression import Regression
from xflowcast.methods.transport import Transport
from xflowcast.methods.var import VectorAutoregression
from xflowcast.methods.wrapped.blend import WrappedBlend
from xflowcast.methods.wrapped.module import ModuleStep

METHODS: dict[str, type[Method]] = {
    "flow": FlowBlend,
    "linear": LinearForecast,
    "transport": Transport,
    "ddpm": DDPM,
    "follmer": Follmer,
    "var": VectorAutoregression,
    "gaussian": Gaussian,
    "direct": Direct,
    "hidden_ode": HiddenODE,
    "regression": Regression,
    "advection": Advection,
    "persistence": Persistence,
    "climatology": Climatology,
}
# These come from a user's own model, and `fit(method=)` cannot name them.
BLENDED = "blend"
EVERY_METHOD = METHODS | {"module": ModuleStep, BLENDED: WrappedBlend}
