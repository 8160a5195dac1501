import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_app.errors import UsageError
from bids_app.glm.contrasts import parse_contrast

NAMES = ["a", "b", "go-left", "2back", "left hand", "1"]


@pytest.mark.parametrize(
    ("expression", "weights"),
    [
        ("a - b", [1, -1, 0, 0, 0, 0]),
        ("a-b", [1, -1, 0, 0, 0, 0]),
        ("a \u2212 b", [1, -1, 0, 0, 0, 0]),
        ("-a + 2*b", [-1, 2, 0, 0, 0, 0]),
        ("go-left - (a + b) / 2", [-0.5, -0.5, 1, 0, 0, 0]),
        ("0.5 * 2back - left hand", [0, 0, 0, 0.5, -1, 0]),
        ("1 - a", [-1, 0, 0, 0, 0, 1]),
        ("1 * a + '1'", [1, 0, 0, 0, 0, 1]),
    ],
)
def test_expressions_give_their_weights(expression, weights):
    np.testing.assert_array_equal(parse_contrast(expression, NAMES), weights)


@given(st.lists(st.floats(-9, 9).filter(lambda x: abs(x) > 1e-3), min_size=6, max_size=6))
def test_any_weighted_sum_is_read_back(weights):
    text = " + ".join(f"{weight!r} * '{name}'" for weight, name in zip(weights, NAMES, strict=True))
    np.testing.assert_array_equal(parse_contrast(text, NAMES), weights)


@pytest.mark.parametrize(
    "expression",
    ["", "a -", "a * b", "a / 0", "a + 2", "(a", "a)", "a - a", "3", "a ** 2", "(" * 99 + "a"],
)
def test_what_is_not_a_weighted_sum_is_refused(expression):
    with pytest.raises(UsageError, match="contrast"):
        parse_contrast(expression, NAMES)


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(UsageError, match="Did you mean 'left hand'"):
        parse_contrast("a - left_hand", NAMES)


def test_an_expression_is_never_run(tmp_path):
    with pytest.raises(UsageError):
        parse_contrast(f"open('{tmp_path}/ran', 'w')", NAMES)
    assert not list(tmp_path.iterdir())
