"""Finding a table, and what its refusals say."""

import gzip

import pytest
from pydantic import ValidationError

from privopt.errors import InputError
from privopt.tables.spec import RowError, TableSpec
from tests.tables.helpers import (
    BIDS,
    RECORDS,
    bid_rows,
    open_bids,
    parquet,
    read_bids,
    read_records,
    reader_in,
    write,
    xlsx,
)


def refusal(read, *args, **settings):
    with pytest.raises(InputError) as caught:
        read(*args, **settings)
    return str(caught.value)


def test_a_missing_column_suggests_the_mapping(tmp_path):
    assert refusal(read_bids, tmp_path, "May\npublisher;advertiser;cpm\n") == (
        'bids.csv: no column "price" (found: publisher, advertiser, cpm).\n'
        'If "cpm" is the price, add `columns: {price: cpm}` under problem.bids.'
    )


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("", {}, "the file is empty"),
        ("advertiser,price,Price\n", {}, 'both "price" and "Price" could be the price'),
        ("advertiser,price,price\n", {}, 'two columns are named "price"'),
        ("advertiser,price\n", {"columns": {"publisher": "site"}}, 'no column "site"'),
        ("advertiser,cpm\n", {"columns": {"cpm": "price"}}, "`columns: {price: cpm}`"),
        ("a,b\n", {"columns": {"advertiser": "a", "price": "A"}}, "cannot be both"),
        ("a,1\nadvertiser,price\nb,2\n", {}, "a row above the header looks like data"),
        ("a,1\n", {"header": False}, "columns go by their position"),
        (b"\xd0\xcf\x11\xe0", {}, "Save it as plain .xlsx"),
        ("advertiser,price\n", {"format": "parquet"}, "bids.csv: cannot be read"),
        ("May\nadvertiser,price\n\na,x\n", {}, 'bids.csv, row 4: "price" is "x"'),
        ('advertiser,price\n"a\nb",1\n,2\n', {}, 'bids.csv, row 4: "advertiser" is empty'),
        ("advertiser,price\na,1\nb,1,5\n", {}, "bids.csv, row 3: expected 2 cells"),
        ('advertiser,price\na,1\n"b,1\n', {}, "bids.csv, row 3: a quote is not closed"),
        ("advertiser,price\na,1\nTotal,1\n", {}, "row 3: this looks like a row of totals"),
        ("advertiser;price\na;1,5\nb;2,5\nc;3.5\n", {}, 'row 4: "price" is "3.5", but the decimal'),
        (xlsx(A=[[], ["advertiser", "price"], ["a", -1.5]]), {}, 'row 3: "price" is "-1.5", but'),
        (xlsx(A=[]), {"sheet": "B"}, 'no sheet "B" (found: A)'),
        (parquet(advertiser=[["a"]], price=[1]), {"format": "parquet"}, "holds lists"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_place_and_the_cause(tmp_path, content, settings, message):
    assert message in refusal(read_bids, tmp_path, content, **settings)


def test_an_exact_name_settles_columns_that_differ_by_case(tmp_path):
    content = "advertiser,price,Price\na,1,2\n"
    assert read_bids(tmp_path, content, columns={"price": "Price"}) == [("a", 2)]


def test_a_name_given_to_one_column_is_not_also_anothers(tmp_path):
    content = "publisher,price\na,1\n"
    assert read_bids(tmp_path, content, columns={"advertiser": "publisher"}) == [("a", 1)]


def test_a_json_column_that_starts_late_is_not_lost(tmp_path):
    content = (
        '{"advertiser":"a","price":1}\n' * 1000 + '{"advertiser":"b","price":1,"publisher":"p"}'
    )
    assert 'row 1001: "publisher" is missing' in refusal(read_bids, tmp_path, content, "a.jsonl")
    assert read_bids(tmp_path, content[-44:], "a.jsonl") == [("p", "b", 1)]


@pytest.mark.parametrize(
    ("files", "path", "message"),
    [
        ({}, "bids.csv", "bids.csv: no such file or folder"),
        ({"bids/_SUCCESS": ""}, "bids", "bids: the folder holds no data files"),
        ({"_bids.csv": "advertiser,price"}, "_bids.csv", "Rename it"),
        ({"bids/_delta_log/0.json": "", "bids/a.csv": "x"}, "bids", "give its name as `table`"),
        (
            {"bids/a.csv": "advertiser,price", "bids/b.csv": "publisher,advertiser,price"},
            "bids",
            'bids/a.csv: no column "publisher", though other files',
        ),
        ({}, None, "problem.bids: no source"),
    ],
)
def test_paths_that_give_no_table(tmp_path, files, path, message):
    write(tmp_path, files)
    assert message in refusal(open_bids, tmp_path, path)


def test_a_folder_of_unlike_files_and_partitions(tmp_path):
    files = {
        "bids/Publisher=007/a.csv": "price;advertiser\n1,5;7\n",
        "bids/Publisher=007/empty.csv": "",
        "bids/Publisher=a%2Fb/day=1/b.parquet": parquet(Advertiser=[7], price=[1.234]),
        "bids/~$a.xlsx": "lock",
    }
    write(tmp_path, files)
    table = open_bids(tmp_path, "bids")
    assert table.present == {"publisher", "advertiser", "price"}
    assert bid_rows(table) == [("007", "7", 1.5), ("a/b", "7", 1.234)]


def test_explaining_a_repeated_key_names_both_rows(tmp_path):
    files = {"a.csv": "advertiser,price\nx,1\ny,1\n x,2\n", "b.csv": "price,advertiser\n1,y\n"}
    write(tmp_path, files)
    table = open_bids(tmp_path, "*.csv")

    def explained(advertiser):
        return str(table.explain(RowError("bids", {"advertiser": advertiser}, "twice.")))

    assert explained("x") == "a.csv, rows 2 and 4: twice."
    assert explained("y") == "a.csv, row 3 and b.csv, row 2: twice."
    assert explained("z") == '*.csv, at advertiser "z": twice.'


@pytest.mark.parametrize(
    "content",
    [
        "secret,12.5\nsecret,3\n",
        "secret,individual,none\n",
        '{"secret": 12.5}\n',
        b"PAR1secret",
        gzip.compress(b"secret,12.5\n" * 100)[:-12],
        xlsx(secret=[["secret", 12.5]]),
    ],
    ids=["headerless", "coincidence", "json", "parquet", "gzip", "xlsx"],
)
def test_a_private_refusal_shows_no_value_or_file_name(tmp_path, content):
    write(tmp_path, {"records/individual_secret": content})
    spec = TableSpec(path="records")
    message = refusal(reader_in(tmp_path).open, "records", spec, RECORDS, private=True)
    assert message.startswith("a file in records: ")
    assert "secret" not in message
    assert "12.5" not in message


def test_a_private_header_that_is_clearly_one_is_shown(tmp_path):
    message = refusal(read_records, tmp_path, "CustomerID,Amount\nsecret,1\n")
    assert "add `columns: {individual: CustomerID}` under records" in message


def test_a_frame_must_be_a_frame(tmp_path):
    reader = reader_in(tmp_path, bids=[1])
    assert "not list" in refusal(reader.open, "problem.bids", TableSpec(), BIDS)


def test_read_file(tmp_path):
    write(tmp_path, {"models/a.mps": "NAME"})
    reader = reader_in(tmp_path)
    assert reader.read_file("problem.model", "models/a.mps") == b"NAME"
    assert "no such file" in refusal(reader.read_file, "problem.model", "b.mps")
    assert "Name one file" in refusal(reader.read_file, "problem.model", "models")


@pytest.mark.parametrize(
    "settings", [{"encoding": "hex"}, {"delimiter": "::"}, {"header": 0}, {"decimal": ";"}]
)
def test_impossible_settings_are_refused(settings):
    with pytest.raises(ValidationError, match=next(iter(settings))):
        TableSpec(path="a.csv", **settings)
