"""Files and options that cannot be used get a DataError that names the cause."""

import io
import zipfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oximal.errors import DataError
from oximal.profiles.reading import cells, files, read_profile

GOOD = "time,load_w\n2025-05-13 00:00,1.5\n2025-05-13 01:00,2\n2025-05-13 02:00,3\n2025-05-13 03:00,4\n"


def archive(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as file:
        for name, text in members.items():
            file.writestr(name, text)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("time,load_w\n", "no rows of data"),
        ("load_w\n1\n2\n", "no rows of data"),
        ("a,b_w\n1,2\n3,4\n", "no time|several columns"),
        ("time,load_w\n2025-05-13 00:00,1\n", "only row"),
        ("time,a_w,b_w\n2025-05-13,1,2\n2025-05-14,1,2\n", "column=: 'a_w', 'b_w'"),
        (GOOD.replace(",2\n", ",about 2\n"), "line 3: 'about 2' is not a number"),
        (GOOD.replace(",2\n", ",inf\n"), "line 3: 'inf' is not a number"),
        (GOOD.replace(",2\n", ",1e999\n"), "line 3.*too large"),
        (GOOD.replace(",2\n", ",2,5\n"), "line 3 has more cells"),
        (GOOD.replace(",2\n", ',"2,5"\n'), "does not fit the decimal mark"),
        (GOOD.replace(",2\n", ",2 kWh\n"), "line 3.*another kind of unit"),
        (GOOD.replace(",2\n", ',"2\n'), "line 3: a quote is opened"),
        (GOOD.replace("2025-05-13 00:00", "yesterday"), "line 2: 'yesterday' is not a time"),
        (GOOD.replace("2025-05-13 01:00", ""), "line 3: '' is not a time"),
        (GOOD.replace("2025-05-13 03:00", "2025-05-1x"), "line 5: '2025-05-1x' is not a time"),
        (GOOD.replace("05-13 01", "02-30 01"), "line 3.*no time"),
        (GOOD.replace("01:00", "01:75"), "line 3.*no time"),
        (GOOD.replace("01:00", "01:00Z"), "line 2.*no UTC offset.*tz="),
        (GOOD + "time,load_kw\n2025-05-13 04:00,4\n", "line 6 starts another table"),
        ("<html><body>Please log in</body></html>", "HTML"),
        ('{"data": [\n{"time": 1', "line 2: not valid JSON"),
        ('{"error": "no access"}', "no list of records"),
        ("[" * 100_000, "nested too deeply"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"old \.xls"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not text"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        (archive(inner=GOOD), "Unpack it"),
    ],
    ids=lambda value: repr(value)[-30:] if isinstance(value, str) else "bytes",
)
def test_bad_files(tmp_path, content, cause):
    path = tmp_path / "bad.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(DataError, match=cause) as caught:
        read_profile(path)
    assert "bad.csv" in str(caught.value)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"column": "laod_w"}, "Did you mean 'load_w'"),
        ({"column": 5}, "from 0 to 1"),
        ({"column": ["load_w"]}, "does not name a column"),
        ({"unit": "horsepower"}, "not a known unit"),
        ({"unit": 1000}, "not a known unit"),
        ({"tz": "Europe/Berln"}, "Did you mean 'Europe/Berlin'"),
        ({"tz": 2}, "not a time zone"),
        ({"gaps": "fill"}, "'zero' or 'hold' or 'interpolate'"),
        ({"stamps": "middle"}, "'start' or 'end'"),
        ({"year": 25}, "1900 to 2200"),
        ({"cumulative": True}, "not energy"),
        ({"where": "load"}, "columns and their values"),
        ({"time": "load_w"}, "holds no time"),
        ({"sheet": "Data"}, "no sheet"),
    ],
)
def test_bad_options(tmp_path, options, cause):
    (tmp_path / "good.csv").write_text(GOOD)
    with pytest.raises(DataError, match=cause):
        read_profile(tmp_path / "good.csv", **options)


def test_bad_paths(tmp_path):
    for path, cause in (tmp_path / "absent.csv", "Cannot read"), (tmp_path, "folder"), (None, "name of a file"):
        with pytest.raises(DataError, match=cause):
            read_profile(path)


def test_limits(tmp_path, monkeypatch):
    path = tmp_path / "large.csv"
    path.write_text(GOOD.replace(":00,", ",").replace(" 0", " 00:00:0") + "2100-01-01 00:00:00,1\n")
    with pytest.raises(DataError, match="line 6.*too long to fill"):
        read_profile(path, gaps="zero")
    monkeypatch.setattr(cells, "MAX_LINES", 5)
    with pytest.raises(DataError, match="more than 5 lines"):
        read_profile(path)
    with path.open("wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    with pytest.raises(DataError, match="the most is 256 MiB"):
        read_profile(path)
    monkeypatch.setattr(files, "MAX_BYTES", 2**20)
    path.write_bytes(archive(**{"[Content_Types].xml": " " * 2**22}))
    with pytest.raises(DataError, match="unpacks to more than 2 MiB"):
        read_profile(path)


@settings(max_examples=150)
@given(st.lists(st.tuples(st.integers(0, len(GOOD)), st.integers(0, 4), st.text('0139,;.:-/ "\n\tTZ+é', max_size=3)),
                min_size=1, max_size=3))  # fmt: skip
def test_damage_gives_a_profile_or_a_data_error(tmp_path, edits):
    text = GOOD
    for position, length, new in edits:
        text = text[:position] + new + text[position + length :]
    (tmp_path / "damaged.csv").write_text(text, encoding="utf-8")
    try:
        profile = read_profile(tmp_path / "damaged.csv", tz="Europe/Berlin")
    except DataError as error:
        assert "damaged.csv" in str(error)
    else:
        assert (profile.knots[1:] > profile.knots[:-1]).all() and abs(profile.integral()) < float("inf")
