"""What a fit must share with the one whose checkpoint it continues."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import sha256

import numpy as np

from xflowcast.hardware.process_group import ProcessGroup
from xflowcast.model.files import fingerprint
from xflowcast.model.parts import ModelParts
from xflowcast.storage.json_records import to_json
from xflowcast.training.arguments import FitArguments
from xflowcast.training.budget import Budget
from xflowcast.training.data.examples import Examples
from xflowcast.training.model_config import ModelConfig


@dataclass(frozen=True)
class Identity:
    """The order of its facts is part of the stored format."""

    always: Sequence[object]
    if_given: list[object]
    starts: np.ndarray

    @classmethod
    def of(
        cls,
        arguments: FitArguments,
        model_config: ModelConfig,
        examples: Examples,
        budget: Budget,
        processes: ProcessGroup,
    ) -> Identity:
        base, reference = (
            x and fingerprint(x) for x in (model_config.base, model_config.reference)
        )
        batch = arguments.batch_size and int(arguments.batch_size)
        rate = arguments.learning_rate and float(arguments.learning_rate)
        always = [budget.updates, int(arguments.seed), processes.size, base]
        return cls(always, [batch, rate, reference], examples.training.starts)

    def hashed(self, parts: ModelParts, shape: object) -> str:
        facts = [
            parts.method,
            to_json(parts.layout),
            to_json(parts.network_config),
            len(parts.learners),
        ]
        facts += self.always
        if any(extras := [parts.config.options.changed(), *self.if_given]):
            facts += extras
        facts += [to_json(shape)] if shape else []
        return sha256(json.dumps(facts).encode() + self.starts.astype("<i8").tobytes()).hexdigest()
