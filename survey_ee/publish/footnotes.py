"""The sentences under a table that tell its reader how the numbers were made."""

import re
from collections.abc import Mapping, Sequence
from itertools import takewhile

from survey_ee._errors import SurveyError
from survey_ee._report import Report

_WORDS = {
    "Replicates": "replicates",
    "Degrees of freedom": "degrees of freedom",
    "Complete-data degrees of freedom": "degrees of freedom before pooling",
    "Imputations": "imputations pooled by Rubin's rules",
}
_COUNTED = {"Strata": ("stratum", "strata"), "PSUs": ("PSU", "PSUs")}
_ADVICE = re.compile(r"\b(bias_adjust|impute_multiple|cov_kwds|cov_type)\b|^Add them to predictors")


def _design(facts: Mapping[str, str]) -> str:
    parts = [
        f"{facts[name]} {words[facts[name] != '1']}" for name, words in _COUNTED.items() if name in facts
    ]
    for name, words in _WORDS.items():
        if name in facts:
            count, _, remark = facts[name].partition(" ")
            parts.append(f"{count} {words} {remark}".strip())
    return f"Survey design: {', '.join(parts)}." if parts else ""


def _without_advice(note: str) -> str:
    """A paper's reader needs the caveat, and not the call that would remove it."""
    first, *rest = re.split(r"(?<=\.) ", note)
    return " ".join([first, *takewhile(lambda sentence: not _ADVICE.search(sentence), rest)])


def report_notes(report: Report) -> list[str]:
    """A summary's facts and notes as a paper gives them: the design, the steps, and then any other remark."""
    variance, steps, others = report.facts.get("Variance", ""), [], []
    for note in report.notes:
        start, _, rest = note.partition(": ")
        if start == "Variance":
            variance = rest.removesuffix(".")
        elif re.fullmatch(r"Step \d+", start):
            steps.append(rest.removesuffix("."))
        elif start not in ("Reference level", "Reference levels"):  # a table has rows for those
            others.append(_without_advice(note))
    # A summary has "jl_greg (its description)", and a paper needs only the description.
    method = variance.partition("(")[2].removesuffix(")") or variance
    design = " ".join(filter(None, [_design(report.facts), method and f"Variance: {method}."]))
    return [design, *[f"Steps: {'; '.join(steps)}."] * bool(steps), *others]


def merged(notes: Sequence[Sequence[str]], names: Sequence[str]) -> list[str]:
    """The notes of several results, each once. One that holds for only some of them names those."""
    out = []
    for note in dict.fromkeys(note for own in notes for note in own if note):
        owners = [name for name, own in zip(names, notes, strict=True) if note in own]
        out.append(note if len(owners) == len(names) else f"{', '.join(owners)}: {note}")
    return out


def users_notes(notes: str | Sequence[str]) -> list[str]:
    if not isinstance(notes, Sequence):
        raise SurveyError(f"notes must be a string or a list of strings, not {notes!r}.")
    return [notes] if isinstance(notes, str) else list(map(str, notes))
