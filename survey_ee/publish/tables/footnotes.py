"""A summary's facts, steps and notes, as the footnotes of a journal's table.

They are made from the summary's text, which is all that a fit saved without its data still has. Saved fits
keep their wording, so a sentence that is reworded gains a pattern here and keeps its old pattern too.
``tests/publish/tables/test_footnotes.py`` fails if today's text no longer matches a pattern.
"""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import takewhile

from survey_ee._errors import SurveyError
from survey_ee._report import Report
from survey_ee._text import level_text, p_statement
from survey_ee.effects.interface import EffectScale
from survey_ee.formula.formulas import parse_right
from survey_ee.inference.hypotheses import TestResult
from survey_ee.inference.labeller import TIMES, Labeller, bare

ABBREVIATIONS = {
    "ci": "CI: confidence interval.",
    "moe": "MOE: margin of error.",
    "sd": "SD: standard deviation.",
    "se": "SE: standard error.",
}

_DESIGN_FACTS = {
    "Replicates": "replicates",
    "Degrees of freedom": "degrees of freedom",
    "Complete-data degrees of freedom": "degrees of freedom before pooling",
    "Imputations": "imputations pooled by Rubin's rules",
}
_COUNTED_FACTS = {"Strata": ("stratum", "strata"), "PSUs": ("PSU", "PSUs")}
_ADVICE = re.compile(r"\b(bias_adjust|impute_multiple|cov_kwds|cov_type)\b|^Add them to predictors")
_EVERY_STEP = re.compile(r"( through|, redoing) every step")

# The first pattern that matches a whole description or note gives its sentence. A group's name says how it
# is put into words: see `_IN_WORDS`. Whatever matches none is printed as it is.
_MERGED = r" \(\S+ classes merged into \S+\)"
_ORIGIN = r"(?P<totals>, (?:as shares|with totals |one factor ).*)?"
_STEPS = {
    r"subset .*? \(label: (?P<text>.*)\)": "Restricted to {text}",
    r"subset of (?P<n>[\d,]+) rows": "Restricted to a subpopulation",
    r"subset (?P<query>.*)": "Restricted to those for whom {query}",
    r"expanded to (?P<n>\S+) rows on .*": "Subjects' weights were applied to their {n} records",
    r"nonresponse \(.*?\) adjusted overall": "Weights were adjusted for nonresponse by one overall factor",
    rf"nonresponse \(.*?\) adjusted in (?P<n>\S+) classes of (?P<names>.*?)(?P<rest>{_MERGED})?": (
        "Weights were adjusted for nonresponse within {n} classes of {names}{rest}"
    ),
    r"nonresponse \(.*?\) adjusted by the logit (?P<terms>.*)": (
        "Weights were adjusted for nonresponse by a logistic model of response on {terms}"
    ),
    r"second phase \(.*?\) of (?P<n>\S+) rows in (?P<k>\S+) strata of (?P<names>.*)": (
        "A second-phase sample of {n} was drawn and weighted within {k} strata of {names}"
    ),
    r"second phase \(.*?\) of (?P<n>\S+) rows": "A second-phase sample of {n} was drawn and weighted",
    rf"calibrated \((?P<text>\w+)\) on (?P<terms>.*?){_ORIGIN}": (
        "Weights were calibrated ({text} method) on {terms}{totals}"
    ),
    rf"raked to (?P<names>.*?){_ORIGIN}": "Weights were raked to the margins of {names}{totals}",
    rf"poststratified by (?P<names>.*?){_ORIGIN}": "Weights were poststratified by {names}{totals}",
    r"weighted by propensity \((?P<estimand>\w+)\) from the logit (?P<terms>.*); .*? have (?P<level>.*)": (
        "Weights were multiplied by {estimand}, from a logistic model of being treated ({level}) on {terms}"
    ),
    r"weights trimmed: (?P<text>.*)": "Weights were trimmed ({text})",
    r"(?P<names>.*) imputed (?P<n>\d+) times by chained equations, in (?P<k>\d+) rounds?(?P<asked>.*)": (
        "Missing values of {names} were imputed {n} times by chained equations{asked}"
    ),
    r"(?P<filled>[\d,]+ values of .*) imputed by (?P<method>(?:unweighted )?\w+)(?P<model>.*)": (
        "{filled} were filled in by {method} imputation{model}"
    ),
    r"(?P<n>\d+) (?P<text>.*?) of (?P<names>.*), as declared": "The data came with {n} {text} of {names}",
}
_NOTES = {
    r"Knots of (?P<terms>.*): (?P<text>.*)": "Knots of {terms}: {text}",
    r"(?P<n>\S+) rows with missing values are outside the \w+, and stay in the design\.": (
        "Observations left out for missing values: {n}."
    ),
    r"(?P<names>.*) is imputed in (?P<n>\S+) of (?P<k>\S+) analysed rows: (?P<text>.*)": (
        "{names} is imputed in {n} of {k} observations: {text}"
    ),
    r"Competing causes: (?P<text>.*)\. Censored: (?P<censored>.*)\.": (  # codes, which could pass for counts
        "Status values taken as competing events: {text}; as censoring: {censored}."
    ),
    r"Standardized directly by (?P<both>.*), in (?P<n>\S+) cells\.": "Directly standardized by {both}.",
}
_COMPARISONS = {
    ast.Eq: "is",
    ast.NotEq: "is not",
    ast.Lt: "<",
    ast.LtE: "\N{LESS-THAN OR EQUAL TO}",
    ast.Gt: ">",
    ast.GtE: "\N{GREATER-THAN OR EQUAL TO}",
    ast.In: "is",
    ast.NotIn: "is not",
}
_ESTIMANDS = {
    "ate": "inverse probability weights for the average treatment effect",
    "att": "odds weights for the average effect on the treated",
    "overlap": "overlap weights",
}
_KNOWN = {"notna": "known", "notnull": "known", "isna": "missing", "isnull": "missing"}


def listed(items: Sequence[str], word: str = "and") -> str:
    """Such as ``a, b and c``. Semicolons keep apart items that have commas, as ``Age, years`` does."""
    comma, last = ("; ", f"; {word} ") if any("," in item for item in items[:-1]) else (", ", f" {word} ")
    return last.join(filter(None, [comma.join(items[:-1]), *items[-1:]]))


def _names_in_words(text: str, labeller: Labeller) -> str:
    """Put a list such as ``a, 'b', ('c', 'd')`` into words."""
    parts = re.findall(r"\('.*?'\)|(?:[^,]|,(?! ))+", text.replace(", (", ",, ("))
    crossed = [re.findall(r"'(.*?)'", part) or [part.strip(" ,")] for part in parts if part.strip(" ,")]
    return listed([TIMES.join(map(labeller.variable, names)) for names in crossed])


def _terms_in_words(formula: str, labeller: Labeller) -> str:
    try:
        terms = parse_right("~" + formula.rpartition("~")[2], "formula")
    except SurveyError:
        return formula
    return listed([TIMES.join(map(labeller.expression, term)) for term in terms if term]) or "a constant"


def _condition_in_words(node: ast.expr, labeller: Labeller, nested: bool = False) -> str:
    """A query in words. It raises ValueError for anything beyond comparisons of a column with constants."""
    match node:
        case ast.BoolOp(operator, parts):
            word = " and " if isinstance(operator, ast.And) else " or "
            text = word.join(_condition_in_words(part, labeller, True) for part in parts)
            return f"({text})" if nested else text
        case ast.Call(ast.Attribute(ast.Name(name), method), []) if method in _KNOWN:
            return f"{labeller.variable(name)} is {_KNOWN[method]}"
        case ast.UnaryOp(ast.Not() | ast.Invert(), part):
            return _condition_in_words(_negated(part), labeller)
        case ast.Call(ast.Attribute(ast.Name() as column, "between"), [low, high], []):
            return _condition_in_words(ast.Compare(low, [ast.LtE(), ast.LtE()], [column, high]), labeller)
        case ast.Call(ast.Attribute(ast.Name() as column, "isin"), [values]):
            return _condition_in_words(ast.Compare(column, [ast.In()], [values]), labeller)
        case ast.Compare(ast.Name(name), [operator], [right]) if type(operator) in _COMPARISONS:
            value, sign = ast.literal_eval(right), _COMPARISONS[type(operator)]
            levels = value if isinstance(value, list | tuple) else [value]
            is_label = sign.startswith("is")  # a bound stays a number
            texts = [labeller.level(name, one) if is_label else level_text(one) for one in levels]
            return f"{labeller.variable(name)} {sign} {listed(texts, 'or')}"
        case ast.Compare(low, [ast.Lt() | ast.LtE() as first, second], [ast.Name() as column, high]):
            rest = _condition_in_words(ast.Compare(column, [second], [high]), labeller)
            return f"{level_text(ast.literal_eval(low))} {_COMPARISONS[type(first)]} {rest}"
        case ast.Name(name):
            return f"{labeller.variable(name)} is {labeller.get((name, True), 'true')}"
    raise ValueError


def _negated(node: ast.expr) -> ast.expr:
    """The opposite of a condition. ``x < 1`` has none, since ``x >= 1`` is false too for a missing x."""
    match node:
        case ast.Call(ast.Attribute(column, method), []) if method in _KNOWN:
            return ast.Call(ast.Attribute(column, "isna" if _KNOWN[method] == "known" else "notna"), [], [])
        case ast.Call(ast.Attribute(column, "isin"), [values]):
            return ast.Compare(column, [ast.NotIn()], [values])
        case ast.Compare(column, [ast.Eq() | ast.In()], [values]):
            return ast.Compare(column, [ast.NotIn()], [values])
    raise ValueError


def _query_in_words(query: str, labeller: Labeller) -> str:
    # In a query & and | bind as loosely as the words do. Quoted text is left alone.
    words = {"&": " and ", "|": " or "}
    code = re.sub(r"""'[^']*'|"[^"]*"|[&|]""", lambda found: words.get(found[0], found[0]), query)
    try:
        return _condition_in_words(ast.parse(code.strip(), mode="eval").body, labeller)
    except (SyntaxError, ValueError):
        return query


def _routing_in_words(text: str, labeller: Labeller) -> str:
    """Put ``, within a, b; x only where query`` into words."""
    groups, *filters = text.split("; ")
    words = f", separately by {_names_in_words(groups.removeprefix(', within '), labeller)}" if groups else ""
    for name, _, query in (one.partition(" only where ") for one in filters):
        words += f"; {labeller.variable(name)} only where {_query_in_words(query, labeller)}"
    return words


def _imputation_in_words(text: str, labeller: Labeller) -> str:
    """Put ``on formula within a, b (4 classes merged into 3), from one donor a row`` into words."""
    pattern = rf"(?: on (.*?))?(?: within (.*?))?({_MERGED})?(, from one donor a row)?(, as declared)?"
    if (found := re.fullmatch(pattern, text)) is None:
        return text
    terms, classes, merged, linked, declared = found.groups("")
    words = f" on {_terms_in_words(terms, labeller)}" if terms else ""
    words += f" within classes of {_names_in_words(classes, labeller)}{merged}" if classes else ""
    words += ", from one donor for each record" if linked else ""
    return words + (", by the data's producer" if declared else "")


def _counts_in_words(text: str, labeller: Labeller) -> str:
    parts = [part.partition(" values of ") for part in re.split(r" and (?=[\d,]+ values of )", text)]
    return listed([f"{n} missing values of {labeller.variable(name)}" for n, _, name in parts])


def _level_in_words(text: str, labeller: Labeller) -> str:
    """Put ``name = level`` into words. A numeric code is read back from its text."""
    name, _, level = text.partition(" = ")
    code = float(level) if re.fullmatch(r"-?\d+(\.\d+)?", level) else level
    return f"{labeller.expression(name)}: {labeller.level(bare(name), code)}"


def _totals_in_words(text: str, labeller: Labeller) -> str:
    """Put ``, one factor within a, b, with totals from the first phase`` into words."""
    if found := re.search(r"one factor within (.*?)(?=, with totals|$)", text):
        text = text.replace(found[0], f"with one factor for each {_names_in_words(found[1], labeller)}")
    return text.replace("with totals from", "using totals estimated from")


_IN_WORDS: dict[str, Callable[[str, Labeller], str]] = {
    "names": _names_in_words,
    "both": lambda text, labeller: _names_in_words(text.replace(" and ", ", "), labeller),
    "terms": _terms_in_words,
    "query": _query_in_words,
    "asked": _routing_in_words,
    "model": _imputation_in_words,
    "filled": _counts_in_words,
    "level": _level_in_words,
    "totals": _totals_in_words,
    "estimand": lambda text, _: _ESTIMANDS.get(text, f"propensity weights ({text})"),
    "method": lambda text, _: text.replace("hotdeck", "hot-deck"),
}


def _reworded(text: str, sentences: Mapping[str, str], labeller: Labeller) -> str:
    """The sentence of the first pattern that matches ``text``, or ``text`` itself if none does."""
    for pattern, sentence in sentences.items():
        if found := re.fullmatch(pattern, text, re.DOTALL):
            parts = found.groupdict("")
            parts |= {key: _IN_WORDS[key](parts[key], labeller) for key in parts.keys() & _IN_WORDS}
            return sentence.format(**parts)
    return text


def step_sentence(description: str, labeller: Labeller) -> str:
    """What a step did, without a full stop."""
    sentence = _reworded(description, _STEPS, labeller)
    return sentence[:1].upper() + sentence[1:]


def _steps_paragraph(steps: list[str], labeller: Labeller) -> str:
    """A sentence for each step. Consecutive subsets share a sentence."""
    sentences: list[str] = []
    for step in steps:
        sentence = step_sentence(step, labeller).removesuffix(".")
        if sentences and all(one.startswith("Restricted to ") for one in (sentences[-1], sentence)):
            sentences[-1] += ", then" + sentence.removeprefix("Restricted")
        else:
            sentences.append(sentence)
    return ". ".join(sentences) + "."


def _design_sentence(facts: Mapping[str, str]) -> str:
    parts = []
    for name, (singular, plural) in _COUNTED_FACTS.items():
        if name in facts:
            parts.append(f"{facts[name]} {singular if facts[name] == '1' else plural}")
    for name, words in _DESIGN_FACTS.items():
        if name in facts:
            count, remark = re.findall(r"(\S+(?: to \S+)?) ?(.*)", facts[name])[0]
            parts.append(f"{count} {words} {remark}".strip())
    return f"Survey design: {', '.join(parts)}." if parts else ""


def _without_advice(note: str) -> str:
    """The note without its closing advice on calls, which is of no use to a paper's reader."""
    first, *rest = re.split(r"(?<=\.) ", note)
    return " ".join([first, *takewhile(lambda sentence: not _ADVICE.search(sentence), rest)])


def report_notes(report: Report, labeller: Labeller) -> list[str]:
    """A summary's facts and notes as a paper gives them: the design, the steps, and then any other remark."""
    variance, steps, others = report.facts.get("Variance", ""), [], []
    for note in report.notes:
        start, _, rest = note.partition(": ")
        if start == "Variance":
            variance = rest.removesuffix(".")
        elif re.fullmatch(r"Step \d+", start):
            steps.append(rest.removesuffix("."))
        elif start not in ("Reference level", "Reference levels"):  # a table has rows for those
            others.append(_reworded(_without_advice(note), _NOTES, labeller))
    # A summary has "jl_greg (its description)", and a paper needs only the description.
    method = variance.partition("(")[2].removesuffix(")") or variance
    adjusted = any(not step.startswith(("subset ", "expanded ")) for step in steps)
    method = _EVERY_STEP.sub(", allowing for the adjustments below" * adjusted, method)
    method = method.replace("linearization", "Taylor linearization")
    design = [_design_sentence(report.facts), method and f"Variance: {method}."]
    design += ["PSU: primary sampling unit."] * ("PSUs" in report.facts)
    return [" ".join(filter(None, design)), *[_steps_paragraph(steps, labeller)] * bool(steps), *others]


def note_of_test(name: str, test: TestResult) -> str:
    statistic = f"F({test.df_num:.3g}, {test.df_denom:.4g}) = {test.fvalue:.2f}"
    return f"{name}: {statistic}, {p_statement(test.pvalue)}."


def baseline_notes(scale: EffectScale, labeller: Labeller) -> list[str]:
    """A note that names the reference level of a multinomial response, and none for any other response."""
    if scale.baseline is None:
        return []
    level = labeller.level(bare(scale.response), scale.baseline)
    return [f"Each level of {labeller.expression(scale.response)} is compared with {level}."]


def merged_notes(notes: Sequence[Sequence[str]], names: Sequence[str]) -> list[str]:
    """The notes of several results, each once. A note that only some results have starts with their names."""
    merged = []
    for note in dict.fromkeys(note for result_notes in notes for note in result_notes if note):
        owners = [name for name, result_notes in zip(names, notes, strict=True) if note in result_notes]
        merged.append(note if len(owners) == len(names) else f"{', '.join(owners)}: {note}")
    return merged


def read_notes(notes: str | Sequence[str]) -> list[str]:
    if not isinstance(notes, Sequence):
        raise SurveyError(f"notes must be a string or a list of strings, not {notes!r}.")
    return [notes] if isinstance(notes, str) else list(map(str, notes))
