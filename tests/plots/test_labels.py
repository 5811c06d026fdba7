from math import inf

from noncoplanar.wording import degrees_label, estimator_label


def test_an_angle_has_three_digits_or_says_that_there_is_none():
    assert list(map(degrees_label, [0.14, 167.2, inf])) == ["0.140°", "167°", "no solution"]


def test_a_pair_is_written_as_in_the_paper_and_other_estimators_keep_their_names():
    assert list(map(estimator_label, ["L0-L15", "average-all"])) == ["(L0, L15)", "average-all"]
