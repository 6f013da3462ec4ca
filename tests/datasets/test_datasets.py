import functools
import hashlib
import http.server
import threading

import pooch
import pytest

import jaxcal as jc
from jaxcal.datasets import remote


@pytest.mark.parametrize(
    ("load", "column", "rows", "total"),
    [
        (jc.datasets.boarding_school, "in_bed", 14, 1559),
        (jc.datasets.baltimore_1918, "cases", 92, 6202),
        (jc.datasets.sars_2003, "cases", 107, 1467),
    ],
)
def test_bundled_data(load, column, rows, total):
    table = load()
    assert list(table["day"]) == list(range(1, rows + 1))
    assert table[column].sum() == total
    assert table.attrs["source"]


def test_covid19(reference_data):
    italy = jc.datasets.covid19().set_index(["country", "date"]).loc["Italy"].loc["2020-03-01"]
    assert tuple(italy) == (1694, 83, 34, 1577, 60461828)


def test_plant_growth(reference_data):
    table = jc.datasets.plant_growth()
    assert list(table.iloc[0]) == ["ambient", "WT", 1, 3, 3.2]
    assert list(table.groupby(["co2", "genotype"]).size()) == [40, 40, 40, 32, 40, 40]


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A folder served on loopback in place of the real host, and an empty cache."""
    served = tmp_path / "served"
    served.mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=served)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("JAXCAL_DATA", raising=False)
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setattr(remote, "_URLS", {"set": f"http://127.0.0.1:{httpd.server_port}"})
        monkeypatch.setattr(remote, "_SHA256", {"a.csv": hashlib.sha256(b"right").hexdigest()})
        yield served
        httpd.shutdown()


def test_a_download_is_checked_and_cached(server):
    with pytest.raises(OSError, match=r"could not be downloaded.*cache.set.a\.csv.*JAXCAL_DATA"):
        remote._fetch("set", "a.csv")
    (server / "a.csv").write_text("wrong")
    with pytest.raises(OSError, match="checksum"):
        remote._fetch("set", "a.csv")
    (server / "a.csv").write_text("right")
    remote._fetch("set", "a.csv")
    (server / "a.csv").unlink()
    assert remote._fetch("set", "a.csv").read_text() == "right"


def test_the_users_own_folder_is_checked_and_left_alone(server, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCAL_DATA", str(tmp_path / "own"))
    with pytest.raises(OSError, match=r"own.set.a\.csv"):
        remote._fetch("set", "a.csv")
    path = tmp_path / "own" / "set" / "a.csv"
    path.parent.mkdir(parents=True)
    path.write_text("edited")
    with pytest.raises(ValueError, match="checksum"):
        remote._fetch("set", "a.csv")
    assert path.read_text() == "edited"
