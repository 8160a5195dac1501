import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_app.errors import DataError, MissingInputError
from bids_app.formats import limits
from bids_app.formats.tables import read_table
from bids_app.formats.text import read_json
from tests.trees import write

CLEAN = "onset\tduration\ttrial_type\n-1.5\t0.25\tcafé\n12.028\tn/a\tgo left\n30\t2\tnone\n"
EV = ("onset", "duration", "weight")


def quoted(text):
    rows = (line.split("\t") for line in text.splitlines())
    return "\n".join(",".join(f'"{cell}"' for cell in row) for row in rows)


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "commas": CLEAN.replace("\t", ","),
    "commas and spaces": CLEAN.replace("\t", ", "),
    "semicolons": CLEAN.replace("\t", ";"),
    "declared separator": "sep=;\n" + CLEAN.replace("\t", ";"),
    "spaces": CLEAN.replace("\t", "   ").replace("go left", '"go left"'),
    "decimal commas": CLEAN.replace(".", ","),
    "semicolons and decimal commas": CLEAN.replace(".", ",").replace("\t", ";"),
    "quoted decimal commas": quoted(CLEAN.replace(".", ",")),
    "padding": CLEAN.replace("\t", " \t\xa0"),
    "capitals": CLEAN.replace("onset", "ONSET").replace("trial_type", "Trial Type"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\t\t\n") + "\n\n",
    "empty columns": CLEAN.replace("\n", "\t\t\n"),
    "title": "Run 1, exported\t\t\n\n" + CLEAN,
    "comment": "# made by hand\n" + CLEAN + "# the end\n",
    "NumPy's header": "# " + CLEAN,
    "NA": CLEAN.replace("n/a", "NA"),
    "empty cell": CLEAN.replace("n/a", ""),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "pandas' index": "".join(f"{i or ''}\t{row}\n" for i, row in enumerate(CLEAN.splitlines())),
    "R's row names": "".join(
        f"{i}\t{row}\n" if i else f"{row}\n" for i, row in enumerate(CLEAN.splitlines())
    ),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, way):
    table = read_table(write(tmp_path / "t.tsv", SAVED[way]))
    np.testing.assert_array_equal(table.numbers("onset"), [-1.5, 12.028, 30])
    np.testing.assert_array_equal(table.numbers("duration"), [0.25, np.nan, 2])
    assert table.text("trial_type") == ["café", "go left", "none"]


@given(
    st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=6),
    st.sampled_from([("\t", "."), (",", "."), (";", ","), ("\t", ","), (" ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_numbers_come_back_exactly(tmp_path_factory, values, marks, encoding):
    delimiter, point = marks
    rows = [f"{value!r}{delimiter}0.5".replace(".", point) for value in values]
    text = "\r\n".join([f"a{delimiter}b", *rows])
    path = write(tmp_path_factory.getbasetemp() / "numbers.tsv", text.encode(encoding))
    assert read_table(path).numbers("a").tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a\tb\n1,234\t1\n", "line 2: a is '1,234', which could be a decimal or thousands"),
        ("a\tb\n1,234\t0.5\n", "decimal or thousands"),
        ("a;b\n0,5;1\n1.234;1\n", "line 3.*decimal or thousands"),
        ("a\tb\n1\t1\n\n2 s\t1\n", "line 4: a is '2 s', which is not a number"),
        ("a\tb\ninf\t1\n", "not a number"),
        ("a\tb\n1_0\t1\n", "not a number"),
        ("a,b\n1,5,2\n", "line 2, has 3 cells, but the table has 2"),
        ("a\tb\n1\t2\n3\t4\n5", "line 4, has 1 cells"),
        ('a\tb\n1\t"x\n2\ty\n', "line 2.*quotation mark is not closed"),
        ("a\ta\n1\t2\n", "two different columns named 'a'"),
        ("1\t2\n3\t4\n", "numbers where the column names should be"),
        ("aa\tb\n1\t2\n", "no column 'a'. Did you mean 'aa'"),
        ("\n\n", "is empty"),
        (b"PK\x03\x04rest", "spreadsheet workbook"),
        (gzip.compress(b"a\tb\n", mtime=0), "compressed"),
        (b"a\tb\n1\t2\n3\t4\n\0\0", "binary data"),
    ],
)
def test_a_table_that_is_ambiguous_or_damaged_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(DataError, match=f"t.tsv.*{message}"):
        read_table(write(tmp_path / "t.tsv", content)).numbers("a")


def test_a_legacy_code_page_matters_only_in_a_column_that_is_used(tmp_path):
    table = read_table(write(tmp_path / "t.tsv", CLEAN.encode("cp1252")))
    assert table.numbers("onset")[0] == -1.5
    with pytest.raises(DataError, match=r"line 2.*Save the file as UTF-8"):
        table.text("trial_type")


def test_columns_that_differ_only_in_case_are_told_apart(tmp_path):
    table = read_table(write(tmp_path / "t.tsv", "feedback\tFeedback\n1\tR\n"))
    assert (table.text("feedback"), table.text("Feedback")) == (["1"], ["R"])


def test_codes_saved_as_decimals_are_the_same_categories(tmp_path):
    table = read_table(write(tmp_path / "t.tsv", "a\tb\n1.0\t1.0\nn/a\t1.5\n02\t2\n"))
    assert table.categories("a") == ["1", None, "02"]
    assert table.categories("b") == ["1.0", "1.5", "2"]


@pytest.mark.parametrize(
    "content", ["1.5\t18\t1\n", "  1.5   18 \t1 \r\n\r\n", "1.5,18,1", "1,5 18 1", "1,5;18;1"]
)
def test_a_file_with_no_header_takes_any_separator(tmp_path, content):
    table = read_table(write(tmp_path / "fear.txt", content), EV)
    assert [table.numbers(name)[0] for name in EV] == [1.5, 18, 1]


def test_a_spreadsheets_error_is_not_taken_for_a_comment(tmp_path):
    table = read_table(write(tmp_path / "fear.txt", "# onsets\n#DIV/0!\t18\t1\n5\t18\t1"), EV)
    with pytest.raises(DataError, match="line 2: onset is '#DIV/0!'"):
        table.numbers("onset")


def test_a_table_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 10)
    with pytest.raises(DataError, match="the limit is 10"):
        read_table(write(tmp_path / "t.tsv", CLEAN))


def test_content_that_was_not_fetched_says_how_to_get_it(tmp_path):
    (tmp_path / "link.tsv").symlink_to(tmp_path / "gone")
    write(tmp_path / "pointer.tsv", "/annex/objects/MD5E-s1--0.tsv\n")
    for name in ("link.tsv", "pointer.tsv"):
        with pytest.raises(MissingInputError, match=f"{name}.*datalad get"):
            read_table(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_json_reads_in_any_encoding(tmp_path, encoding):
    path = write(tmp_path / "s.json", '{"Note": "Zürich",\r\n"TR": 2}'.encode(encoding))
    assert read_json(path)["TR"] == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"a": 1,\n}', "line 2, column 1"),
        ("{\u201ca\u201d: 1}", "straight double quotes"),
        ('{"a": 1, "a": 2}', "gives 'a' twice"),
        ("[1]", "one JSON object"),
        ("[" * 100_000, "nested too deeply"),
        ('{"a": "é"}'.encode("cp1252"), "line 1, is not UTF-8"),
    ],
    ids=range(6),
)
def test_bad_json_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(DataError, match=f"s.json.*{message}"):
        read_json(write(tmp_path / "s.json", content), exact_text=True)
