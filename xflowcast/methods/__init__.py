"""Ways to advance a state, on tensors. A new method is one file, and one entry here."""

from xflowcast.methods.base import Method
from xflowcast.methods.baselines import Climatology, Persistence
from xflowcast.methods.flow import Flow
from xflowcast.methods.transport import Transport

METHODS: dict[str, type[Method]] = {
    "flow": Flow,
    "transport": Transport,
    "persistence": Persistence,
    "climatology": Climatology,
}
