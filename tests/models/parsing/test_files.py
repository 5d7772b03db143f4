"""Files as people type them, and as editors and spreadsheets save them."""

import math
import random
import warnings
from pathlib import Path

import pandas as pd
import pytest
from support.documents import decay

from thetasweep.models.description.sweep import Samples
from thetasweep.models.errors import StudyError, StudyWarning
from thetasweep.models.parsing.text_file import read_text
from thetasweep.models.study_file.load import load_study

pytestmark = pytest.mark.filterwarnings("error::thetasweep.StudyWarning")

CASES = Path(__file__).parents[2] / "cases"
CLEAN = """\
title = "Café “decay”"  # it's a "test"
[parameters]
"λ" = 1e-3
[species."Ä"]
initial = 10000
[[reactions]]
equation = "2 Ä <->"
rate = ["λ", 1]
[run]
times = [1]
realisations = 100
[sweep]
theta = [0, inf]
"""


def load(folder, content):
    path = folder / "study.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_study(path)


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("title", "\ufefftitle"),
        ("\n", "\r\n"),
        ("\n", "\r"),
        (" = ", "\u00a0=\u00a0"),
        ("2 Ä <->", "2*Ä ⇌ ∅"),
        ('"λ" =', "λ ="),
        ('."Ä"', ".A\u0308"),
        ('"2 Ä <->"', "“2 Ä <->”"),
        ("é", "e\u0301"),
        ("1e-3", "1e−3"),
        ("10000", "1e4"),
        ("realisations = 100", "realizations = 1e2"),
        ("inf", '"inf"'),
        ("inf", '"∞"'),
        ("inf", "∞"),
        ("theta", "Θ"),
    ],
    ids=ascii,
)
def test_a_study_as_typed_equals_the_clean_one(tmp_path, clean, typed):
    study = load(tmp_path, CLEAN.replace(clean, typed))
    assert study == load(tmp_path, CLEAN)
    assert study.title == "Café “decay”"


def test_other_encodings_give_the_same_study(tmp_path):
    text = CLEAN.replace("λ", "k")
    study = load(tmp_path, text)
    assert load(tmp_path, text.encode("utf-16")) == study == load(tmp_path, text.encode("cp1252"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text", ["k\n1\n", "µ", "…", "# µM½Ä\n", "name\nÄ\n€\n", "# coding: cp1252\né", "k;°C\n1;±\n"]
)
def test_a_short_text_is_read_exactly_in_each_encoding(tmp_path, text, encoding):
    (tmp_path / "short.txt").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "short.txt", 1000) == text


def test_utf_8_that_looks_like_no_language_is_still_utf_8(tmp_path):
    text = '# naïve→µM\n[reactions]\n"A->"=1\n'
    (tmp_path / "short.txt").write_bytes(text.encode())
    assert read_text(tmp_path / "short.txt", 1000) == text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("1e-3", "0,5"), "line 3.*decimal point"),
        (CLEAN.replace("1e-3", '"0,5"'), "parameters.λ: .*decimal point"),
        (CLEAN.replace("1e-3", ".5"), "a digit on each side"),
        (CLEAN.replace("10000", "2 * k"), "needs quotes"),
        (CLEAN + "theta = [1]\n", "only once"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("", "at least one species"),
        (b"\x89PNG\0\0", "not text"),
        (b" " * (2**23 + 1), "the limit is 8,388,608"),
    ],
    ids=lambda value: ascii(value[-16:]),
)
def test_a_bad_file_is_named_with_the_cause(tmp_path, content, cause):
    with pytest.raises(StudyError, match=rf"study\.toml: .*{cause}"):
        load(tmp_path, content)


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    load(tmp_path, CLEAN)
    with pytest.raises(StudyError, match=r"did you mean 'study\.toml'"):
        load_study(tmp_path / "stduy.toml")


def table(folder, text):
    path = folder / "prior.csv"
    path.write_bytes(text.encode())
    return path


@pytest.mark.parametrize(
    "text",
    [
        "k,theta\n0.5,10\n1.125,inf\n",
        "\ufeffk;theta\r\n0,5;10\r\n1,125;inf\r\n",
        "k\ttheta\n0.5\t10\n1.125\t∞",
        "Prior draws,\n,\nk,theta\n\n0.5,10\n,\n1.125,Inf\n,\n",
        "Prior, second try\nMade on 2024-05-01\nk;theta\n0.5;10\n1.125;inf\n",
        "sep=;\nk;theta;;\n5.0E-01;10;;\n1.125;inf;;\n",
        '"","k","theta"\n"1",0.5,10\n"2",1.125,Inf\n',
        'k,theta\n"0,5",10\n"1,125",inf\n',
        " k , theta \n 0.5 , 10\n 1.125 , inf\n",
        "k    theta\n0.5  10\n1.125  inf\n",
        "# k theta\n5.0e-01 1.0e+01\n1.125e+00 inf\n",
        "k,theta\n(1/s),(copies)\n0.5,10\n# a note\n1.125,inf\n",
        "k,theta\n0.5,10\n#a note, of 2 parts\n# run 3, 4\n1.125,inf\n",
        '"k" "theta"\n"1" 0.5 10\n"2" 1.125 Inf\n',
        '"k";"theta"\n"7";0,5;10\n"3";1,125;Inf\n',
        "k\ttheta\nfirst\t0.5\t10\nsecond\t1.125\tInf\n",
    ],
    ids=ascii,
)
def test_a_table_as_saved_equals_the_clean_one(tmp_path, text):
    assert Samples(table(tmp_path, text)) == Samples({"k": [0.5, 1.125], "theta": [10, math.inf]})


@pytest.mark.parametrize(
    "text", ["k\n0.5\n2\n", '"k"\n"1" 0.5\n"2" 2\n', "k\n0,5\n2\n", "My prior draws\n\nk\n0.5\n2\n"]
)
def test_a_table_may_have_one_column(tmp_path, text):
    assert Samples(table(tmp_path, text)) == Samples({"k": [0.5, 2]})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("k;j\n1,500;2\n", "decimals or thousands"),
        ("k;j\n1.500;2\n", "decimals or thousands"),
        ("k;j\n1 500;2\n", "thousands separator"),
        ("k\nNaN\n1\n", "line 2"),
        ("k;j\n1.500;2,5\n", "one decimal mark"),
        ("k,j\n0,5,2\n", "line 2 has 3 values"),
        ("k,j\n1,2\n3,\n", "line 3, column 'j': the value is missing"),
        ("k,j\n1,2\n3,NaN\n", "line 3, column 'j'"),
        ("k,j\n5%,x\n1,2\n", "line 2"),
        ("k,j\nNA,NA\n1,2\n", "line 2"),
        ("k,j\n1,\n1,2\n", "line 2"),
        ("k,j\n1,#N/A\n1,2\n", "line 2"),
        ("k,j\n1,2\n#DIV/0!,2\n", "line 3"),
        ("k\n5%\n1\n", "line 2"),
        ("k,j\n(0.5),(2)\n1,2\n", "line 2"),
        ("k j\n1 0.5 2\n2 3 4\n", "row's name"),
        ('k,j\n1,2\n# a note, "open\n3,4\n', "line 3 opens a quote"),
        ("k,,j\n1,2,3\n", "no name"),
        ("k,k\n1,2\n", "twice"),
        ("1,2\n3,4\n", "names"),
        ("k,j\n", "rows of numbers"),
    ],
    ids=ascii,
)
def test_a_doubtful_table_is_refused_with_its_line(tmp_path, text, cause):
    with pytest.raises(StudyError, match=rf"prior\.csv: .*{cause}"):
        Samples(table(tmp_path, text))


def test_a_table_beside_the_study_equals_a_dataframe(tmp_path):
    table(tmp_path, "label,k,weight\nfirst try,1,9\nsecond,2,9\nagain,1,9\n")
    text = """
        parameters.k = 1
        species.A.initial = 10
        reactions = [{ equation = "A ->", rate = "k" }]
        run.times = [0, 1, 2]
        sweep.sample = { table = "prior.csv", columns = ["k"] }
    """
    assert load(tmp_path, text) == load_study(decay(), samples=pd.DataFrame({"k": [1, 2, 1]}))


def test_a_column_of_remarks_is_left_out_but_a_misspelt_parameter_is_not(tmp_path):
    study = decay(sweep={"sample": table(tmp_path, "k,Remarks\n1,checked\n2,\n")})
    assert load_study(study).sweep["sample"] == Samples({"k": [1, 2]})
    assert load_study(decay(), samples=tmp_path / "prior.csv") == load_study(study)
    table(tmp_path, "K,Remarks\n1,checked\n")
    with pytest.raises(StudyError, match="did you mean 'k'"):
        load_study(study)


def test_a_long_table_keeps_its_rows_and_their_line_numbers(tmp_path):
    lines = ["id,k", *(f"r{n},{n}" for n in range(1000))]
    lines[600:600] = ["# a note", ""]
    assert rows_of(table(tmp_path, "\n".join(lines))) == Samples({"k": range(1000)})
    with pytest.raises(StudyError, match="line 1004, column 'k'"):
        rows_of(table(tmp_path, "\n".join([*lines, "last,x"])))


def rows_of(path):
    study = decay(parameters={"k": 1, "birth": 1, "death": 1})
    return load_study(study, samples=path).sweep["sample"]


def test_labels_may_start_with_a_hash_and_rows_with_the_names_that_r_gives_them(tmp_path):
    expected = Samples({"birth": [1, 3, 5, 7], "death": [2, 4, 6, 8]})
    assert rows_of(CASES / "labels-with-hash.csv") == expected
    assert rows_of(CASES / "saved-by-r.csv") == Samples({"birth": [1.5, 3], "death": [2, 4]})
    assert rows_of(table(tmp_path, 'id,k\n"two\nlines",5\nb,6\n')) == Samples({"k": [5, 6]})
    for text in ("id,k\n#1,5\n#2,6\n", "k,id\n5,#1\n6,#2\n", "a,id,k\n,#1,5\nx,#2,6\n"):
        assert rows_of(table(tmp_path, text)) == Samples({"k": [5, 6]})


@pytest.mark.parametrize(
    ("text", "kept", "message"),
    [
        ("k\n1\n#2\n3\n", [1, 3], "left out.*line 3"),
        ('k\n1\n""\n3\n', [1, 3], "left out.*line 3"),
        (",k\n0,1\n#1,2\n2,3\n", [1, 3], "left out.*line 3"),
        ("id,k\na,1\n# b,2\nc,3\n", [1, 3], "left out.*line 3"),
        ("id,k\na,1\n#b,2\nc,3\n", [1, 2, 3], "read as a row.*line 3"),
    ],
    ids=ascii,
)
def test_a_line_that_may_be_a_row_or_not_gets_a_warning(tmp_path, text, kept, message):
    with pytest.warns(StudyWarning, match=message):
        assert rows_of(table(tmp_path, text)) == Samples({"k": kept})


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("id,k\na,1\nb,3\nMean,2\n", "line 4, 'Mean'"),
        ("k,id\n1,a\n3,b\n\n2,average:\n1.4,SD\n", "line 5, 'average:'"),
        (",k\na,1\nSubtotal,1\nb,3\n", "line 3, 'Subtotal'"),
        (",k\n0,1\n1,3\nTotal,4\n", "line 4, 'Total'"),
        ("k,birth\n1,2\n3,4\n5,1\n2,2\n11,9\n", "line 6 is the sum"),
    ],
    ids=ascii,
)
def test_a_row_that_sums_up_the_others_is_refused(tmp_path, text, line):
    with pytest.raises(StudyError, match=line):
        rows_of(table(tmp_path, text))


def test_a_scenario_may_be_called_mean_and_a_few_numbers_may_add_up(tmp_path):
    assert len(rows_of(table(tmp_path, "k,birth\n0,0\n1,1\n2,2\n3,3\n"))) == 4
    for text in ("id,k\nlow,1\nmean,2\nhigh,3\n", "id,k\nmin,1\nmean,2\nmax,3\n"):
        assert rows_of(table(tmp_path, text)) == Samples({"k": [1, 2, 3]})


def test_no_row_vanishes_in_silence_whatever_its_label(tmp_path):
    labels = [
        "a",
        "b c",
        "#2",
        "#2 b",
        "# 2",
        "#b",
        "#",
        "##",
        "```",
        '"',
        '"a',
        'a"',
        "",
        "-",
        "k",
    ]
    generator, silent = random.Random(1), 0
    for _ in range(600):
        rows = [["id", "k", "birth"]]
        rows += [[generator.choice(labels), str(n), "0.5"] for n in range(generator.randint(1, 4))]
        delimiter, step = generator.choice(",;\t|"), generator.choice([1, -1])
        text = "".join(delimiter.join(row[::step]) + "\n" for row in rows)
        try:
            with warnings.catch_warnings(action="error"):
                found = rows_of(table(tmp_path, text))
        except (StudyError, StudyWarning):
            continue
        assert list(found.columns.get("k", ())) == list(range(len(rows) - 1)), text
        silent += 1
    assert silent > 200
