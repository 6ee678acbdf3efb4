import gzip

import pytest

from fastkf._errors import InputError
from fastkf._io.text.encodings import read_text

TEXT = "pitch = 50 # µm\nname = 'a'\n"


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_text_is_the_same_however_it_was_saved(tmp_path, encoding, newline, zipped):
    data = TEXT.replace("\n", newline).encode(encoding)
    (tmp_path / "file").write_bytes(gzip.compress(data) if zipped else data)
    assert read_text(tmp_path / "file") == TEXT


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"\n" + TEXT.encode("cp1252"), "line 2.*save it as UTF-8"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-9], "cut short"),
        (TEXT.encode("utf-16")[:-1], "cut short"),
        (b"PK\x03\x04\0\0", "spreadsheet"),
        (bytes(100), "neither text"),
    ],
)
def test_what_is_not_text_is_refused_with_its_cause(tmp_path, data, message):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "file")


def test_a_missing_file_is_reported_with_its_neighbours(tmp_path):
    (tmp_path / "run1.csv").touch()
    (tmp_path / "notes").touch()
    with pytest.raises(InputError, match=r"Did you mean 'run1.csv'.*notes, run1.csv"):
        read_text(tmp_path / "run2.csv")
