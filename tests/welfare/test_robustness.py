import pandas as pd

from bayesmerge.welfare.robustness import Comparison


def comparison(*rows):
    """Each row is a specification, a policy, a measure and the median change, whose interval reaches 1 to each side."""
    table = pd.DataFrame(rows, columns=["specification", "policy", "measure", "median"])
    table = table.assign(lower=table["median"] - 1, upper=table["median"] + 1, against="none", warning="")
    return Comparison(table, pd.DataFrame(columns=["valid"]))


def test_a_measure_that_only_some_specifications_have_is_not_the_headline_and_shows_no_disagreement():
    rows = [(name, "tax", "producer_surplus", -3) for name in ("main", "linear", "unit")]
    one = comparison(*rows, ("linear", "tax", "total_surplus", 5))
    assert one.conclusions() == ["In all 3 specifications producer surplus falls under tax."]
    assert one.conclusions("total_surplus") == ["Only linear measures total surplus, so there is nothing to compare."]
    two = comparison(*rows, *((name, "tax", "total_surplus", 5) for name in ("linear", "unit")))
    assert two.conclusions("total_surplus") == [
        "In all 2 specifications total surplus rises under tax.",
        "That leaves out main, where total surplus is not measured.",
    ]


def test_a_policy_that_one_specification_lacks_is_told_apart_from_one_whose_sign_differs():
    changes = [("main", "tax", 3), ("other", "tax", -3), ("other", "ban", 3)]
    signs, missing, _ = comparison(*((*names, "total_surplus", median) for *names, median in changes)).conclusions()
    assert signs.endswith("depends on the specification: under tax it rises in main but falls in other.")
    assert missing.startswith("Only some")
    assert missing.endswith("under ban it rises in other.")
