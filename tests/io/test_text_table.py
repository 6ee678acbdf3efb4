import csv
import io
import re
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from fastkf._errors import InputError
from fastkf._io.hits.layout import quantity
from fastkf._io.storage.locations import stored_file
from fastkf._io.text import plain_rows
from fastkf._io.text.numbers import Kind
from fastkf._io.text.table import TextTable
from fastkf._io.units import parse_heading

CLEAN = "event,x,note,y\n1,-0.5,a,2.25\n1,1500.0,b,-3.0\n2,7.125,c,1e-05\n"
VALUES = [[1, 1, 2], [-0.5, 1500.0, 7.125], [2.25, -3.0, 1e-05]]
HEADER, BODY = CLEAN.split("\n", 1)

FORMS = {
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned with spaces": CLEAN.replace(",", "    "),
    "spaces after commas": CLEAN.replace(",", ", "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "upper case": CLEAN.upper(),
    "a title": "Run 7, taken on 3 May, 2024, by day\n\n" + CLEAN,
    "a padded title": "Hits,,,\n,,,\n" + CLEAN,
    "a title with a number in a cell": "run,7\n" + CLEAN,
    "a separator line": "sep=,\n" + CLEAN,
    "comments": f"# x and y, in the hall\n{HEADER}\n# a,b,c,d\n{BODY}// the end\n",
    "many comments": "# 1,2,3,4\n" * 1500 + CLEAN,
    "a commented header": "# " + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "a repeated header": CLEAN.replace("\n2,", f"\n{HEADER}\n2,"),
    "a row of units": f"{HEADER}\n,mm,,[mm]\n{BODY}",
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "trailing commas on rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "no last newline": CLEAN.rstrip(),
    "whole numbers as floats": re.sub(r"(?m)^(\d),", r"\1.0,", CLEAN),
    "typeset minus signs": CLEAN.replace(",-", ",\u2212"),
    "Fortran exponents": CLEAN.replace("1e-05", "1.0D-05"),
    "a comment after a row": CLEAN.replace("2.25", "2.25 # checked"),
    "a comment with commas and a quote": CLEAN.replace("2.25", '2.25 # 1, 2 and 5" thick'),
    "a quote in a comment": CLEAN.replace("\n2,", '\n# the "last\n2,'),
    "a quote in a title": 'The 5" pipe\n' + CLEAN,
    "a lone hash in a cell": CLEAN.replace(",a,", ",see # 3,"),
    "inches in a cell": CLEAN.replace(",a,", ',5" thick,'),
    "quotes after spaces": CLEAN.replace(",a,", ',"a, b",').replace(",", ", "),
    "spaces and quotes": CLEAN.replace(",", " ").replace(" a ", ' "a # b" '),
    "a rule under the header": f"{HEADER}\n---,---,---,---\n{BODY}",
    "a hash in a cell": CLEAN.replace(",a,", ",run #3,"),
    "a code page in the comments": "# caf\udce9\n" + CLEAN,
}


@pytest.fixture(autouse=True, scope="module", params=["NumPy", "pyarrow"])
def parser(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plain_rows, "ARROW_RECORDS", 0 if request.param == "pyarrow" else 2**62)
        yield


def opened(path, text, size=100):
    path.write_text(text, encoding="utf-8", errors="surrogateescape")
    with stored_file(path) as file:
        table = TextTable(file, lambda heading: bool(quantity(heading)))
        names = [parse_heading(name).name for name in table.dialect.names]
        kinds = {"event": Kind.WHOLE, "x": Kind.REAL, "y": Kind.REAL}
        columns = {names.index(name): kind for name, kind in kinds.items()}
        blocks = [values for values, _ in table.blocks(columns, size=size)]
    return table, [np.concatenate(column).tolist() for column in zip(*blocks, strict=True)]


def read(path, text, size=100):
    return opened(path, text, size)[1]


@pytest.mark.parametrize("size", [1, 100])
@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, form, size):
    assert read(tmp_path / "t.csv", FORMS[form], size) == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("7.125", "seven"), "line 4: 'seven' in column x is not a number"),
        (CLEAN.replace("-0.5,a,2.25", "oops,a,oops"), "line 2: 'oops'"),
        (CLEAN.replace("1,-0.5", "1.5,-0.5"), "line 2: '1.5' in column event is not a whole"),
        (CLEAN.replace("\n2,", "\n,"), "line 4: '' in column event"),
        (CLEAN.replace("7.125", "7,125"), "line 4: expected a row of 4 cells, but found 5"),
        (CLEAN[:-9], "line 4: expected a row of 4 cells, but found 2"),
        (CLEAN.replace("1500.0", '"1,500.0"'), "line 3.*thousands"),
        ("event\tx\ty\n1\t1,500\t2\n", "line 2.*thousands"),
        ("event;x;y\n1;1.500;2,5\n", "line 2.*one decimal mark"),
        (CLEAN.replace("2.25", "#DIV/0!"), "line 2: '#DIV/0!' in column y"),
        (CLEAN.replace("\n2,", "\n#REF!,"), "line 4: '#REF!' in column event"),
        (" \n", "is empty"),
    ],
)
def test_a_bad_or_ambiguous_cell_is_named_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path / "t.csv", text, size=2)


@pytest.mark.parametrize("missing", ["", '""', "NA", "nan", "#N/A", "null"])
def test_a_missing_value_is_nan(tmp_path, missing):
    _, x, y = read(tmp_path / "t.csv", CLEAN.replace("7.125", missing).replace("2.25", missing))
    np.testing.assert_array_equal([x, y], [[-0.5, 1500, np.nan], [np.nan, -3, 1e-5]])


def test_decimal_commas_may_first_appear_far_down(tmp_path):
    text = "event;x;y\n" + "1;0;0\n" * 2000 + "2;0,5;1,125\n"
    assert [column[-1] for column in read(tmp_path / "t.csv", text)] == [2, 0.5, 1.125]


def test_a_row_that_is_commented_out_is_not_read(tmp_path):
    text = "note,event,x,y\na,1,2,3\n# b,4,5,6\n"
    assert read(tmp_path / "t.csv", text) == [[1], [2], [3]]


def test_a_header_alone_is_a_table_without_rows(tmp_path):
    assert read(tmp_path / "t.csv", HEADER) == [[], [], []]


FINITE = st.floats(allow_nan=False, allow_infinity=False)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.tuples(st.integers(-(2**63), 2**63 - 1), FINITE, FINITE), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), (" ", ".")]),
)
def test_numbers_printed_in_full_read_back_exactly(tmp_path_factory, rows, marks):
    lines = [marks[0].join(map(str, row)) for row in [("event", "x", "y"), *rows]]
    text = "\n".join(lines).replace(".", marks[1])
    expected = [list(column) for column in zip(*rows, strict=True)]
    assert read(tmp_path_factory.getbasetemp() / "exact.csv", text) == expected


@pytest.mark.parametrize(
    ("heading", "parsed"),
    [
        ("Hit_X", ("hit_x", None)),
        ("hit_t", ("hit_t", None)),
        ("x_um", ("x", "um")),
        ("Hit X (cm)", ("hit_x", "cm")),
        ("Bx[kG]", ("bx", "kG")),
        ("t/ns", ("t", "ns")),
    ],
)
def test_a_heading_gives_its_name_and_unit(heading, parsed):
    assert parse_heading(heading) == parsed


NOTES = st.lists(st.sampled_from([*'ab1 ,;\t|#"\n%!/.', " # ", "\n\n", "1,2,3"]), max_size=6).map(
    "".join
)


@settings(derandomize=True, max_examples=250, deadline=None)
@given(
    st.lists(NOTES, min_size=1, max_size=8),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC, csv.QUOTE_ALL]),
    st.integers(1, 3),
    st.sampled_from([1, 100]),
)
@example(notes=["1,2,31,2,31,2,3"], mark=";", quoting=csv.QUOTE_MINIMAL, place=1, size=1)
def test_no_note_in_a_valid_file_costs_a_row(tmp_path_factory, notes, mark, quoting, place, size):
    rows = [[event, event + 0.5, -2.25] for event in range(len(notes))]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=mark, quoting=quoting, lineterminator="\n")
    for row, note in zip([["event", "x", "y"], *rows], ["note", *notes], strict=True):
        writer.writerow([*row[:place], note, *row[place:]])
    found = read(tmp_path_factory.getbasetemp() / "notes.csv", text.getvalue(), size)
    assert found == [list(column) for column in zip(*rows, strict=True)]


ROWS = "event,x,y,note\n" + "".join(f"{i},{i}.5,2,ok\n" for i in range(30))


@settings(derandomize=True, max_examples=400, deadline=None)
@given(
    st.lists(
        st.tuples(st.integers(len("event,x,y,note\n"), len(ROWS)), st.sampled_from('",;\n\0 x.é')),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from([1, 100]),
)
def test_a_stray_character_is_an_error_with_its_line_or_costs_no_row(tmp_path_factory, edits, size):
    text, path = ROWS, tmp_path_factory.getbasetemp() / "stray.csv"
    for position, character in edits:
        text = text[:position] + character + text[position:]
    try:
        table, values = opened(path, text, size)
    except InputError as error:
        assert re.search(r"line \d+", str(error))  # noqa: PT017
    else:
        assert len(values[0]) == 30 or "look like rows" in table.notes["cell"]


@pytest.mark.parametrize("size", [1, 100])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROWS.replace("9.5,2,ok", '9.5,2,"ok', 1), "line 11: a quote"),
        (ROWS.replace("9.5,2,ok", '9.5,2,"ok'), "line 11: a quote"),
        (ROWS[:-3] + '"ok\n', "line 31: a quote"),
        (ROWS.replace("0,0.5,2,ok", "a,b,c,d", 1), "line 2: 'a' in column event"),
        (ROWS.replace("\n3,", "\n\0\0\0"), "line 5: a zero byte"),
        (ROWS.replace("\n3,", f"\n{2**64},"), "line 5.*whole number within int64"),
        (ROWS.replace("\n3,", "\n0x3,"), "line 5: '0x3'"),
        (ROWS.replace("3.5", "3_5", 1), "line 5: '3_5'"),
        ("note,event,x,y\nok,1,2,3\n#7 is noisy,4,5,6\n", "line 3.*a row or a comment"),
    ],
)
def test_a_malformed_table_is_refused_with_its_line(tmp_path, text, message, size):
    with pytest.raises(InputError, match=message):
        read(tmp_path / "t.csv", text, size)


def test_what_may_be_a_row_in_a_comment_is_noted(tmp_path):
    table, _ = opened(tmp_path / "t.csv", "note,event,x,y\na,1,2,3\n# b,4,5,6\n")
    assert table.notes["comment"].startswith("line 3 is taken as a comment")


@pytest.mark.parametrize("spelling", ["{}", "{}.0", "{}e0", '"{}"', "{:.18e}"])
def test_whole_numbers_keep_every_digit_however_they_are_spelled(tmp_path, spelling):
    events = [7, 2**53 + 1, 2**63 - 1, -(2**63)]
    rows = "".join(f"{spelling.format(Decimal(event))},1,NA\n" for event in events)
    assert read(tmp_path / "t.csv", "event,x,y\n" + rows)[0] == events


def test_ranges_may_cut_through_a_cell_of_several_lines(tmp_path):
    text = "event,x,y,note\n" + "".join(f'{i},1,2,"a\n7,7,7\nb"\n' for i in range(5))
    table, _ = opened(tmp_path / "t.csv", text)
    for cut in range(1, table.count_lines()):
        blocks = [
            table.blocks({0: Kind.WHOLE}, size=1, **r) for r in ({"stop": cut}, {"start": cut})
        ]
        assert [e for part in blocks for (events,), _ in part for e in events] == list(range(5))


@pytest.mark.parametrize(
    "cell", ["-nan(ind)", "NaN(snan)", "nan(0x7ff)", "+nan", "-inf", "0x1p3", "1_0"]
)
def test_a_cell_means_the_same_to_every_parser(tmp_path, monkeypatch, cell):
    def outcome(arrow_records, note):
        monkeypatch.setattr(plain_rows, "ARROW_RECORDS", arrow_records)
        (path := tmp_path / "a.csv").write_text(f"event,x\n1,2\n2,{cell}\n{note}3,4\n")
        try:
            with stored_file(path) as file:
                blocks = TextTable(file, lambda name: bool(quantity(name))).blocks({1: Kind.REAL})
                return str(next(blocks)[0][0].tolist())
        except InputError:
            return "refused"

    expected = (
        "refused"
        if cell in ("0x1p3", "1_0")
        else f"[2.0, {'-inf' if 'inf' in cell else 'nan'}, 4.0]"
    )
    assert {outcome(1, ""), outcome(10**9, ""), outcome(1, ",\n")} == {expected}
