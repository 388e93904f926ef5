"""What a fit learned of its own skill, as a table and in words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from itertools import zip_longest

import numpy as np
import pandas as pd

from xflowcast.methods.parts.training import Skill

LEAST_GAIN = 0.01
UNSTATED_MARGIN = 0.03  # taken for a verdict of format 2, which has none
SHOWN_VARIABLES = 6


def verdict_table(verdict: Sequence[Skill]) -> pd.DataFrame:
    scores = [field.name for field in fields(Skill)[1:]]
    rows = [
        (skill.variable, lead, *values)
        for skill in verdict
        for lead, values in enumerate(
            zip_longest(*(getattr(skill, name) for name in scores), fillvalue=np.nan), 1
        )
    ]
    return pd.DataFrame(rows, columns=["variable", "lead", *scores]).set_index(["variable", "lead"])


def verdict_lines(verdict: Sequence[Skill]) -> list[str]:
    """Return a heading and a line for each variable, or nothing if nothing was held out."""
    judged = [skill for skill in verdict if skill.spread_skill]
    lines = [_line(skill) for skill in judged[:SHOWN_VARIABLES]]
    lines += ["and more in model.verdict"] * (len(judged) > SHOWN_VARIABLES)
    heading = "held-out CRPS over climatology's, over the linear forecast's, and spread/skill"
    return [heading, *lines] if lines else []


def importance_line(forcings: Sequence[str], importance: Sequence[float]) -> str:
    ranked = sorted(zip(importance, forcings, strict=True), reverse=True)
    rises = ", ".join(f"{name} {max(rise, 0):+.0%}" for rise, name in ranked)
    return f"held-out CRPS with one forcing shuffled: {rises}"


def _line(skill: Skill) -> str:
    leads = len(skill.spread_skill)
    ratios = np.array(skill.crps_over_climatology)
    margins = [f" ± {margin:.2f}" for margin in skill.margin] or [""] * leads
    cells = [
        f"step {n + 1}: {ratios[n]:.2f}{margins[n]}, {skill.crps_over_classical[n]:.2f}, "
        f"{skill.spread_skill[n]:.2f}"
        for n in sorted({0, round(leads**0.4) - 1, round(leads**0.8) - 1})
    ]
    needed = np.maximum(skill.margin or UNSTATED_MARGIN, LEAST_GAIN)
    reach = int(np.cumprod(ratios < 1 - needed).sum())
    summary = (
        f"skill to step {reach}{' or more' * (reach == leads)}"
        if reach
        else "no skill beyond chance"
    )
    return f"{skill.variable}: {summary}; " + "; ".join(cells)
