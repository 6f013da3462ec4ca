"""The speed of `read_table` beside pandas, and of refusing an archive. All is synthetic."""

import bz2
import gzip
import json
import lzma
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import HERE, duration, python, side_by_side, size, some

import jaxcal as jc


def logs(count):
    """Tables with a time on every row, and how each is written."""
    rng = np.random.default_rng(0)
    times = pd.DataFrame({"time": pd.date_range("2020-01-01", periods=count, freq="min")})
    three = times.assign(a=rng.normal(size=count), b=rng.normal(size=count).round(3))
    eight = times.assign(**{f"c{k}": rng.normal(size=count).round(3) for k in range(8)})
    mixed = three.assign(site=rng.choice(["north", "south"], count), b=three.b.where(three.b > -2))
    return {
        "two numbers": (three, {}),
        "one count": (times.assign(n=rng.poisson(30, count)), {}),
        "eight numbers": (eight, {}),
        "labels, empty cells and Windows line ends": (mixed, {"lineterminator": "\r\n"}),
        "two numbers, with times as 03/30/2020 10:00": (three, {"date_format": "%m/%d/%Y %H:%M"}),
    }


def against_pandas():
    count = size(200_000, 20_000)
    with tempfile.TemporaryDirectory() as folder:
        path, longer = Path(folder, "log.csv"), Path(folder, "longer.csv")
        for name, (table, options) in some(logs(count).items()):
            table.to_csv(path, index=False, **options)
            head, body = path.read_bytes().split(b"\n", 1)
            longer.write_bytes(head + b"\n" + 10 * body)
            ours, theirs, tenfold = side_by_side(
                [
                    lambda: jc.read_table(path),
                    lambda: pd.read_csv(path, parse_dates=["time"]),
                    lambda: jc.read_table(longer, max_bytes=10**9),
                ],
                rounds=7,
            )
            yield {
                f"{count:,} rows of a time and": name,
                "`read_table`": duration(ours),
                f"pandas {pd.__version__}": duration(theirs),
                "ratio": f"{ours / theirs:.1f}",
                "ten times the rows": f"{tenfold / ours:.1f} times as long",
            }


def write_zip(path, name, pieces):
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open(name, "w") as file,
    ):
        file.writelines(pieces)


def hard_files():
    rows, copies = b"1,2\n" * 2_500_000, size(100, 6)
    with tempfile.TemporaryDirectory() as folder:
        files = {
            "a workbook formatted to its last column": HERE.parent
            / "tests/files/tables/lastcol.xlsx"
        }
        for name, module in some({"gzip": gzip, "bzip2": bz2, "xz": lzma}.items()):
            files[f"{name}, of {copies * 10:,} MB"] = path = Path(folder, name)
            path.write_bytes(module.compress(rows) * copies)  # streams may follow one another
        files[f"zip, of {copies * 10:,} MB"] = path = Path(folder, "zip")
        write_zip(path, "table.csv", [rows] * copies)
        for name, path in files.items():
            outcome, seconds, peak = json.loads(
                python(f"import table_reading; table_reading.try_once({str(path)!r})")
            )
            yield {"file": name, "outcome": outcome, "time": duration(seconds), "peak memory": peak}


def try_once(path):
    """The first call in a process, with the reader's own imports."""
    start = time.perf_counter()
    try:
        outcome = f"{len(jc.read_table(path))} rows"
    except ValueError as error:
        outcome = "refused for its size" if "larger than the limit" in str(error) else str(error)
    seconds = time.perf_counter() - start
    # The peak in `resource` would include that of the process that started this one.
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    print(json.dumps([outcome, seconds, f"{int(peak) / 1000:.0f} MB"]))
