import pytest

from support import table
from voltbid import Desk, InputError
from voltbid.output import csv_bytes

SITE = """\
# Größe: "big" C:\\Users
[market]
name = "ercot"
[data]
day_ahead_prices = PATH
[[storage]]
name = "Süd"
power_mw\u00a0= 50
energy_mwh = 100
charge_efficiency = 0.9
discharge_efficiency = 0.9
"""


def site(folder, text, encoding="utf-8"):
    for name in ("new", "old"):
        (folder / "prices" / name).mkdir(parents=True)
        prices = csv_bytes(table("2024-01-01 06:00", 60, price=range(24)))
        (folder / "prices" / name / "rt.csv").write_bytes(prices)
    path = folder / "site.toml"
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    return path


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(tmp_path, encoding):
    desk = Desk.open(site(tmp_path, SITE.replace("PATH", '"prices/old"'), encoding))
    assert (desk.site.storage[0].name, desk.site.storage[0].power_mw) == ("Süd", 50)


def test_a_hidden_character_in_a_name_is_pointed_out(tmp_path):
    text = SITE.replace("PATH", '"prices/old"').replace("Süd", "Sü\u200dd")
    with pytest.raises(InputError, match=r"Remove U\+200D\."):
        Desk.open(site(tmp_path, text))


def test_another_code_page_is_not_read_as_western(tmp_path):
    text = SITE.replace("Größe", "").replace("Süd", "\u042e\u0436\u043d\u044b\u0439")
    with pytest.raises(InputError, match="Save it as UTF-8"):
        Desk.open(site(tmp_path, text, "cp1251"))


@pytest.mark.parametrize(
    "path",
    [
        r'"prices\old\rt.csv"',
        r'"prices\new\rt.csv"',
        r'"prices\\new\\rt.csv"',
        r"'.\prices\new\*.csv'",
        r'"prices\new\"  # a folder',
        r'{ path = "prices\old\", timezone = "UTC" }',
    ],
)
def test_backslashes_in_paths(tmp_path, path):
    desk = Desk.open(site(tmp_path, SITE.replace("PATH", path)))
    assert desk.history["day_ahead"].values.tolist() == list(range(24))


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ('"ercot"', "\u201cercot\u201d", "line 3.*straight quotation marks"),
        ("= 0.9", "= 0,9", "line 10.*decimal point"),
    ],
)
def test_typing_habits_get_their_cure(tmp_path, right, wrong, message):
    with pytest.raises(InputError, match=message):
        Desk.open(site(tmp_path, SITE.replace("PATH", '"prices/old"').replace(right, wrong)))
