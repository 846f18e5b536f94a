import pytest

from geoinv.core.paths import without_folders


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("/home/ann/site/heads.csv: a rate is 3 m³/s.", "heads.csv: a rate is 3 m³/s."),
        ("['/a/b/c.csv', '/a/d.csv']", "['c.csv', 'd.csv']"),
        ("case=/a/b/case.yaml is in m/s (/x/y/)", "case=case.yaml is in m/s (y/)"),
        (r"C:\Users\Ann Smith\My site\heads.csv has 2 l/s", "heads.csv has 2 l/s"),
        (r"['D:\\data\\a.csv', 'D:\\data\\b.csv']", "['a.csv', 'b.csv']"),
        (r"\\server\share\ann\heads.csv", "heads.csv"),
        ("C:/Users/Ann Smith/heads.csv", "heads.csv"),
    ],
)
def test_an_absolute_path_keeps_its_last_name(text, shown):
    assert without_folders(text) == shown


@pytest.mark.parametrize(
    "text", ["1 /m or m²/s/d", "model/flow/a.nam", "../runs/1", "tcp://host:1/a/b", "3/4/2020"]
)
def test_other_slashes_stay(text):
    assert without_folders(text) == text
