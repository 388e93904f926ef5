"""What a fit learned of its own skill, as a table and in words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields

import numpy as np
import pandas as pd

from xflowcast.model.parts import Skill

SKILFUL = 0.97  # the CRPS over climatology's, above which a gain may well be chance
SHOWN_VARIABLES = 6


def verdict_table(verdict: Sequence[Skill]) -> pd.DataFrame:
    scores = [field.name for field in fields(Skill)[1:]]
    rows = [
        (skill.variable, lead, *values)
        for skill in verdict
        for lead, values in enumerate(
            zip(*(getattr(skill, name) for name in scores), strict=True), 1
        )
    ]
    return pd.DataFrame(rows, columns=["variable", "lead", *scores]).set_index(["variable", "lead"])


def verdict_lines(verdict: Sequence[Skill]) -> list[str]:
    """Return a heading and a line for each variable, or nothing if nothing was held out."""
    judged = [skill for skill in verdict if skill.spread_skill]
    lines = [_line(skill) for skill in judged[:SHOWN_VARIABLES]]
    lines += ["and more in model.verdict"] * (len(judged) > SHOWN_VARIABLES)
    heading = "held-out CRPS over climatology's, over the classical forecast's, and spread/skill"
    return [heading, *lines] if lines else []


def _line(skill: Skill) -> str:
    leads = len(skill.spread_skill)
    columns = (skill.crps_over_climatology, skill.crps_over_classical, skill.spread_skill)
    cells = [
        f"step {lead}: " + " ".join(f"{column[lead - 1]:.2f}" for column in columns)
        for lead in sorted({1, round(leads**0.4), round(leads**0.8)})
    ]
    reach = int(np.cumprod(np.array(skill.crps_over_climatology) < SKILFUL).sum())
    summary = f"skill to step {reach}{' or more' * (reach == leads)}" if reach else "no skill"
    return f"{skill.variable}: {summary}; " + "; ".join(cells)
