"""The answer in plain words, with which the terminal, the notebook and the page all begin."""

import math
import re
from collections.abc import Collection
from typing import NamedTuple

from bayesmerge.formatting import estimate_and_interval, probability
from bayesmerge.report.displays import measure_rows
from bayesmerge.report.names import Words, with_labels
from bayesmerge.report.results import Results
from bayesmerge.welfare.decision import Decision
from bayesmerge.welfare.result import Welfare

CHECKS = {
    "predictive": "Does the model reproduce the data?",
    "prior_sensitivity": "How much is the prior?",
    "identification": "What did the data pin down?",
    "multiplicity": "Is the equilibrium the only one?",
    "value_of_information": "Would more information change the choice?",
}
_ALARMS = {
    "predictive": "the model misses part of the data",
    "prior_sensitivity": "the priors matter",
    "identification": "the data leave some parameters loose",
    "multiplicity": "the equilibrium is in doubt",
    "value_of_information": "more information could change the choice",
}


class Verdict(NamedTuple):
    """What the fit says of one measure: which policy leads, if they are ranked by it, and the size of one effect."""

    measure: str
    label: str
    choice: Words
    effect: Words


class Answer(NamedTuple):
    """The verdicts, and what a reader must know before acting on them."""

    verdicts: list[Verdict]
    classical: Words
    specifications: Words
    trust: str
    cautions: list[Words]


def answer_of(results: Results) -> Answer:
    """The highlighted measures come first, then consumer and total surplus."""
    welfare = results.welfare
    assert welfare is not None
    standards = [m for m in ("consumer_surplus", "total_surplus") if m in welfare.measures] or welfare.measures[:1]
    ranked = len(welfare.rivals(welfare.baseline)) > 1
    decisions = {measure: welfare.decision(measure) for measure in standards if ranked}
    verdicts = []
    for measure in dict.fromkeys([*(m for m in results.spec.highlight if m in welfare.measures), *standards]):
        decision = decisions.get(measure)
        policy = _featured(results, welfare, decision or decisions.get(welfare.headline_measure))
        choice = _choice(results, decision) if decision else []
        effect: Words = _effect(results, measure, policy, decision) if policy else ["The study compares no policies."]
        verdicts.append(Verdict(measure, welfare.labels[measure], choice, effect))
    return Answer(
        verdicts,
        _classical(results, welfare, decisions),
        _specifications(results, welfare, decisions),
        _trust(results),
        _cautions(results, welfare),
    )


def check_words(results: Results, key: str) -> Words:
    """What one check found. That of the fit speaks of the game's series, which have no labels."""
    names = {} if key == "predictive" else results.names
    words = with_labels(results.diagnostics[key]["sentence"], names, check=True)
    measures = results.welfare.measures if results.welfare else ()
    return _spaced(words, {*measures, *results.diagnostics["predictive"]["series"]})


def _cautions(results: Results, welfare: Welfare) -> list[Words]:
    """A caution of the game or the priors keeps its code names, since it says what to edit."""
    remarks = (remark for remark in welfare.remarks if remark not in " ".join(results.warnings))
    labelled = [_spaced(with_labels(remark, results.policy_names, check=True), welfare.measures) for remark in remarks]
    return [*labelled, *(Words([caution]) for caution in results.cautions)]


def _spaced(words: Words, known: Collection[str]) -> Words:
    """With spaces for the underscores in the `known` code names."""

    def spaced(text: str) -> str:
        return re.sub(r"\w+", lambda word: _words(word[0]) if word[0] in known else word[0], text)

    return [spaced(part) if isinstance(part, str) else part for part in words]


def _featured(results: Results, welfare: Welfare, decision: Decision | None) -> str | None:
    """The policy whose effect is quoted: the best, or the closest one if the baseline is the best."""
    if decision is None or decision.best is None:
        return next(iter(results.compared_policies), None)
    gains = decision.table["expected_gain"].drop(welfare.baseline)
    others = gains.drop(list(decision.tied)) if decision.best == welfare.baseline else gains
    return str((others if len(others) else gains).idxmax())


def _choice(results: Results, decision: Decision) -> Words:
    if decision.best is None:
        return ["No policy can be ranked: no draw has an equilibrium under all of them."]
    names, best = results.policy_names, _superlative(decision.standard)
    ties: Words = (
        [" (level with ", names[decision.tied[0]], _and_more(len(decision.tied) - 1), ")"] if decision.tied else []
    )
    chance = f" is {best} on average, and {best} with probability {probability(decision.confidence)}."
    return [names[decision.best], *ties, chance]


def _effect(results: Results, measure: str, policy: str, decision: Decision | None) -> Words:
    row, names = measure_rows(results, measure)[policy], results.policy_names
    subject: Words = ["Against ", names[row["against"]], ", ", names[policy]]
    if decision and decision.best == policy:
        subject[-1] = "it"
    elif decision and decision.best == row["against"]:
        subject = ["The closest alternative, " if len(decision.table) > 2 else "The alternative, ", names[policy], ","]
    if math.isnan(row["mean"]):
        return [*subject, " has no result, as no equilibrium was found."]
    if row["lower"] == row["upper"] == row["mean"] == 0:
        return [*subject, " changes nothing."]
    mean, ends = map(_signed, estimate_and_interval(row))
    size = f"{mean} ({results.share} interval {ends})"
    if results.suits_percent(measure, [policy]) and row["mean"] * row["mean_percent"] > 0:
        mean, ends = (_signed(text, "%") for text in estimate_and_interval(row, "_percent"))
        size += f", or {mean} ({ends})"
    return [*subject, f" brings a change of {size}. The probability of a rise is {probability(row['prob_positive'])}."]


def _classical(results: Results, welfare: Welfare, decisions: dict[str, Decision]) -> Words:
    if not results.estimate.converged:
        return [f"{results.method} did not converge, so there is no classical answer."]
    words: Words = []
    ranked = {measure: decision for measure, decision in decisions.items() if decision.best}
    for measure, decision in ranked.items():
        if decision.classical_best and decision.classical_best not in (decision.best, *decision.tied):
            rival = results.policy_names[decision.classical_best]
            words += [f"{results.method} alone would choose ", rival, f" for {_words(measure)}. "]
    if any(decision.classical_best is None for decision in ranked.values()):
        words += [f"{results.method} ranks no policies, as not all have an equilibrium at its estimate. "]
    elif ranked and not words:
        words += [f"{results.method} makes the same choice{'s' * (len(ranked) > 1)}. "]
    rows = results.changes.xs(welfare.headline_measure, level="measure").loc[results.compared_policies]
    rows = rows.dropna(subset=["lower", "classical_lower"])
    if rows.empty:
        return [*words, f"{results.method} gives no interval for a change."]
    ours, theirs = ((rows[f"{p}lower"] > 0).astype(int) - (rows[f"{p}upper"] < 0) for p in ("", "classical_"))
    counts = {
        "include zero where the posterior's do not": ((ours != 0) & (theirs == 0)).sum(),
        "exclude zero where the posterior's do not": ((ours == 0) & (theirs != 0)).sum(),
        "have the opposite sign": (ours * theirs < 0).sum(),
    }
    gaps = ", and ".join(f"{how} for {count} of {len(rows)}" for how, count in counts.items() if count)
    found = f"{gaps} policies" if gaps else "agree with the posterior's on the sign of every change"
    found = found.removesuffix(" for 1 of 1 policies")
    return [*words, f"Its intervals for {_words(welfare.headline_measure)} {found}."]


def _specifications(results: Results, welfare: Welfare, decisions: dict[str, Decision]) -> Words:
    comparison, others = results.comparison, len(results.spec.specifications)
    if comparison is None:
        advice = f" Run with --specifications to try the study's other {others}." if others else ""
        return [f"Only this one was fitted, and the intervals take it as given.{advice}"]
    fitted = comparison.table.dropna(subset="policy")
    count, words = fitted["specification"].nunique(), Words()
    for measure, decision in decisions.items() if count > 1 else ():
        if decision.best is None:
            continue
        rows = fitted[(fitted["measure"] == measure) & (fitted["against"] == welfare.baseline)]
        rows = rows[rows["policy"].isin(decision.table.index)].dropna(subset="mean")
        leaders = rows.loc[rows.groupby("specification", sort=False)["mean"].idxmax()]
        differing = leaders[~leaders["policy"].isin([decision.best, *decision.tied])]
        if len(differing):
            first = differing.iloc[0]
            words += [f"For {_words(measure)} the choice changes in {len(differing)} of {count}: to "]
            words += [results.policy_names[first["policy"]], f" in {first['specification']}. "]
        else:
            extent = "all" if len(leaders) == count else f"{len(leaders)} of"
            words += [f"For {_words(measure)} the choice holds in {extent} {count}. "]
    directions = comparison.directions(welfare.headline_measure)
    varying = sum(len(ways) > 1 for ways in directions.values())
    if count < 2:
        words += [f"Only {fitted['specification'].iloc[0]} has a result."]
    else:
        extent = f"differs between them for {varying} of {len(directions)} policies" if varying else "is alike in all"
        words += [f"Whether {_words(welfare.headline_measure)} clearly rises or falls {extent}."]
    unhealthy = fitted.loc[fitted["warning"] != "", "specification"].unique()
    troubles = {"No result": list(comparison.failures), "Not healthy": list(unhealthy)}
    return [*words, *(f" {trouble}: {', '.join(names)}." for trouble, names in troubles.items() if names)]


def _trust(results: Results) -> str:
    sampling = "No: see the warnings above." if results.warnings else "The sampler's checks passed and no solve failed."
    if not results.diagnostics:
        return f"{sampling} The model's own checks have not been run: use `bayesmerge diagnose`."
    alarms = [text for key, text in _ALARMS.items() if results.diagnostics[key]["alarm"]]
    found = f"found that {'; '.join(alarms)}" if alarms else "raised no alarm"
    return f"{sampling} The model's own checks {found}."


def _superlative(measure: str) -> str:
    """More of a price, say, is not better."""
    return "best" if measure.endswith("surplus") else "highest"


def _words(measure: str) -> str:
    return measure.replace("_", " ")


def _and_more(count: int) -> str:
    return f" and {count} more" if count else ""


def _signed(figures: str, unit: str = "") -> str:
    """A figure, or the two of an interval, each with its sign and unit."""
    return " to ".join(("+" if re.match(r"[0.,]*[1-9]", text) else "") + text + unit for text in figures.split(" to "))
