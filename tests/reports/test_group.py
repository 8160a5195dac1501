import pytest

from bids_app.errors import MissingInputError
from bids_app.reports.group import write_group_report
from tests.reports.pages import Page
from tests.stored_results import design_entry, group_record, make_record, run_entry, store


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("group")
    store(folder, make_record(fields=["a"], hemispheres="L", Runs=[run_entry(Censored=[1, 2, 3])]))
    refitted = make_record("02", ["a"], "L")
    refitted["Fingerprints"]["Fit"] = "fitted again since"
    store(folder, refitted)
    record = group_record(
        fields=["a"],
        hemispheres="L",
        Formula="1 + age",
        Design=design_entry(["Intercept", "age"], [[1, -4.5], [1, 4.5]], {"age": 30}),
        Terms={"decade": [0, 10]},
    )
    summary = {"Outliers": {"sub-01": 0.9, "sub-02": 9.5}, "LeftOut": ["sub-01"]}
    store(folder, record, ("joint", "population", "prevalence"), summary)
    return folder


@pytest.fixture(scope="module")
def page(folder):
    return Page(write_group_report(folder))


def test_the_population_model_leads_and_each_model_says_what_it_means(page):
    first = page.text.index("Population model Speaks of new people.")
    assert first < page.text.index("Joint model a Of these only.")
    assert "could not show" not in page.text


def test_each_model_has_its_region_table(folder, page):
    tables = sorted(path.name.split("desc-")[1] for path in folder.glob("group/*regions.tsv"))
    assert tables == ["joint_regions.tsv", "population_regions.tsv"]


def test_the_share_of_participants_is_drawn_at_each_threshold(page):
    pictures = page.pictures("Active above", "left lateral")
    yellow = [(picture[..., 1] > picture[..., 2] + 100).sum() for picture in pictures]
    assert yellow[0] > yellow[1] > yellow[2] > 0


def test_members_are_listed_but_not_described_from_a_later_fit(page):
    assert "sub-01 1 0.10 3 0 0.90 a a" in page.text
    assert "sub-02 n/a n/a n/a n/a 9.50" in page.text
    assert "The participant level is not described" in page.text


def test_an_outlying_participant_is_named_at_the_top(page):
    assert "sub-02" in page.top
    assert "sub-01" not in page.top


def test_the_design_and_its_contrasts_are_shown(page):
    assert "age is centred on 30" in page.text
    assert "decade = 10 \N{MULTIPLICATION SIGN} age" in page.text
    assert "Participant Intercept age sub-01 1 \N{MINUS SIGN}4.5" in page.text


def test_a_folder_without_group_results_is_an_error(tmp_path):
    with pytest.raises(MissingInputError, match="group level"):
        write_group_report(tmp_path)
