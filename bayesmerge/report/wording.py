"""The sentences and formatted tables that the terminal, the notebook and the report share."""

import pandas as pd

from bayesmerge.formatting import interval, number, probability
from bayesmerge.welfare.result import Welfare

CHECKS = {
    "predictive": "Does the model reproduce the data?",
    "prior_sensitivity": "How much is the prior?",
    "identification": "What did the data pin down?",
    "multiplicity": "Is the equilibrium the only one?",
    "value_of_information": "Would more information change the choice?",
}


def parameter_display(table: pd.DataFrame, method: str, level: float) -> pd.DataFrame:
    """`Fit.compare` as text."""
    method = method.upper()
    shown = pd.DataFrame(
        {
            "Posterior mean": table["mean"].map(number),
            f"{100 * level:g}% credible": table["lower"].combine(table["upper"], interval),
            method: table["classical"].map(number),
            f"{100 * level:g}% confidence": table["classical_lower"].combine(table["classical_upper"], interval),
            "Published": table["published"].map(lambda value: number(value, 5)),
            "R-hat": table["r_hat"].map("{:.3f}".format),
            "ESS": table["ess_bulk"].map("{:.0f}".format),
        }
    )
    return shown.drop(columns=["Published"] * int(table["published"].isna().all())).rename_axis(None)


def welfare_display(table: pd.DataFrame, measure: str, method: str, level: float) -> pd.DataFrame:
    """One measure of `Welfare.table` as text. A policy that is its own comparison shows only its chance to be best."""
    rows = table.xs(measure, level="measure")

    def span(lower: str, upper: str) -> pd.Series:
        return rows[lower].combine(rows[upper], lambda low, high: interval(low, high, 3))

    shown = pd.DataFrame(
        {
            "Change": rows["mean"].map(lambda value: number(value, 3)),
            f"{100 * level:g}% credible": span("lower", "upper"),
            "In %": rows["mean_percent"].map(lambda value: number(value, 3)),
            "Credible, in %": span("lower_percent", "upper_percent"),
            "P(rise)": rows["prob_positive"].map(probability),
            "P(highest)": rows["prob_best"].map(probability),
            method.upper(): rows["classical"].map(lambda value: number(value, 3)),
            f"{100 * level:g}% delta method": span("classical_lower", "classical_upper"),
        }
    )
    is_reference = rows.index == rows["against"]
    shown.loc[is_reference, shown.columns != "P(highest)"] = ""
    shown.loc[is_reference, "Change"] = "reference"
    reference_above = rows["against"].where(is_reference).ffill()
    if rows["against"].nunique() > 1 and not reference_above.equals(rows["against"]):
        shown.insert(0, "Against", rows["against"].where(~is_reference, ""))
    if rows["failed_solves"].any():
        shown["Failed"] = rows["failed_solves"].astype(str)
    return shown.rename_axis(None)


def verdicts(welfare: Welfare) -> list[str]:
    """For each standard, the policy that is best in expectation and how sure that is."""
    standards = [name for name in welfare.standards() if name != "weighted"] or [welfare.headline_measure]
    sentences = []
    for standard in standards if len(welfare.rivals(welfare.baseline)) > 1 else ():
        decision = welfare.decision(standard)
        lead = (
            f"Under the {standard} surplus standard"
            if standard in welfare.standards()
            else f"By {standard.replace('_', ' ')}"
        )
        if decision.best is None:
            sentences.append(f"{lead} no policy can be ranked: no draw has an equilibrium under all of them.")
            continue
        chance = probability(decision.confidence)
        ties = f" (level with {', '.join(decision.tied)})" if decision.tied else ""
        sentence = f"{lead}, {decision.best}{ties} is best on average, and is best in {chance} of the draws."
        if decision.classical_best not in (None, decision.best, *decision.tied):
            sentence += f" The classical estimate alone would choose {decision.classical_best}."
        sentences.append(sentence)
    return sentences
