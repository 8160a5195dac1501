import pytest

from bids_app.wording import counted, listed, numbered, structure_name


def test_a_noun_and_its_verb_agree_with_the_count():
    assert counted(1, "volume") == "1 volume"
    assert counted(1200, "volume") == "1,200 volumes"
    assert counted(0, "vertex is", "vertices are") == "0 vertices are"


def test_a_list_has_its_word_before_the_last_item():
    assert [listed("abc"[:n]) for n in range(4)] == ["", "a", "a and b", "a, b and c"]
    assert listed(["a", "b"], "or") == "a or b"


def test_consecutive_numbers_are_given_as_a_range():
    assert numbered([7], "volume") == "volume 7"
    assert numbered([8, 1, 2, 3, 7], "volume") == "volumes 1 to 3, 7 and 8"


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("CEREBELLUM_LEFT", "left cerebellum"),
        ("DIENCEPHALON_VENTRAL_RIGHT", "right ventral diencephalon"),
        ("BRAIN_STEM", "brain stem"),
        ("R", "right cortex"),
        ("subcortex", "subcortex"),
    ],
)
def test_structures_are_named_in_plain_words(name, words):
    assert structure_name(name) == words
