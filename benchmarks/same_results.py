"""Checks that `sensieve detect --scores` writes the same bytes as it did at another commit.

    python benchmarks/same_results.py 9c0ee4f            every case
    python benchmarks/same_results.py HEAD load skab     the cases whose names start so

Run it after a change that must alter no result, such as a refactoring or a faster kernel. The other commit's results
are kept in the temporary folder, so a second comparison with it takes half the time.
"""

import argparse
import contextlib
import hashlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("SENSIEVE_DATA", ROOT.parent / "shared" / "data")).resolve()

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # a kica-pca model depends on their number

LOAD_DETECTORS = ("naive", "seasonal-naive", "vanilla", "drm", "drm-robust")
MACHINE_DETECTORS = ("auto", "pca", "kica-pca", "iforest", "eif")
NOT_CHANNELS = ("datetime", "anomaly", "changepoint")


class Case(NamedTuple):
    arguments: list[str]
    config: str = ""


def cases():
    found = {}
    buildings = DATA / "buildings"
    for campus in ("campus_a", "campus_b"):
        arguments = [buildings / f"{campus}_faulty.csv.gz", "--timezone", "America/New_York"]
        found[campus] = Case(arguments)
        found[f"{campus} with attributes"] = Case(
            [*arguments, "--sensors", buildings / "sensors.csv"], 'holidays = "US"'
        )
        found[f"{campus} gaussian"] = Case([*arguments, "--detector", "gaussian"])

    for path in sorted((DATA / "nab").glob("*/*.csv*")):
        found[f"nab {path.parent.name}/{path.name}"] = Case([path])

    run = DATA / "skab" / "valve1" / "0.csv"
    columns = run.read_text().partition("\n")[0].strip().split(";")
    channels = [f"--value-column={name}" for name in columns if name not in NOT_CHANNELS]
    found["skab as sensors"] = Case([run, *channels])
    for detector in MACHINE_DETECTORS:
        found[f"skab {detector}"] = Case([run, *channels], f'[[machines]]\nname = "pump"\ndetector = "{detector}"')
    for detector in ("svr", "gpr"):
        found[f"forecast {detector}"] = Case([run, "--value-column=Temperature", "--detector", detector])

    load = DATA / "isone" / "load_2012_2014.csv"
    found["load auto"] = Case([load])
    for detector in LOAD_DETECTORS:
        rule = f'[[sensors]]\nmatch = "demand"\ndetector = "{detector}"\ncovariates = ["temperature"]'
        found[f"load {detector}"] = Case([load], rule)

    rule = '[[sensors]]\nmatch = "LV*"\ndetector = "power-curve"\ncovariates = ["Wind Speed (m/s)"]'
    found["forecast power-curve"] = Case([DATA / "wind" / "turbine_10min.csv.gz", "--date-order", "dmy"], rule)
    found["field estuary"] = Case([DATA / "field" / "estuary.csv.gz"])
    found["field solar_outages"] = Case([DATA / "field" / "solar_outages.csv.gz"])
    return found


def print_digests(names):
    """Run these cases with whichever `sensieve` is first on the path, and print a line of JSON for each."""
    from sensieve.cli.main import main

    for name, case in cases().items():
        if name not in names:
            continue
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            Path("sensieve.toml").write_text(case.config)
            messages = io.StringIO()
            with open("alerts.jsonl", "w") as alerts, contextlib.redirect_stdout(alerts):  # noqa: SIM117
                with contextlib.redirect_stderr(messages):
                    status = main(["detect", *map(str, case.arguments), "--scores", "scores.csv"])
            if status:
                sys.exit(f"{name}: {messages.getvalue()}")
            digest = {"scores": _digest("scores.csv"), "alerts": _digest("alerts.jsonl")}
        print(json.dumps({name: digest}), flush=True)


def _digest(path):
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def digests(services, names):
    """Return the digests of these cases, from the code in the folder `services`."""
    script = "import sys, same_results; same_results.print_digests(sys.argv[1:])"
    path = os.pathsep.join([str(services), str(ROOT / "benchmarks")])
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": path, "SENSIEVE_DATA": str(DATA)}
    output = subprocess.check_output([sys.executable, "-c", script, *names], env=environment)
    found = {}
    for line in output.splitlines():
        found |= json.loads(line)
    return found


def digests_at(revision, names):
    commit = subprocess.check_output(["git", "rev-parse", revision], cwd=ROOT, text=True).strip()
    folder = Path(tempfile.gettempdir()) / f"sensieve-{commit}"
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit, "services"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    kept = folder / "digests.json"
    known = json.loads(kept.read_text()) if kept.exists() else {}
    if missing := [name for name in names if name not in known]:
        known |= digests(folder / "services", missing)
        kept.write_text(json.dumps(known))
    return known


def compare():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("revision")
    parser.add_argument("prefixes", nargs="*", default=[""])
    args = parser.parse_args()
    names = [name for name in cases() if name.startswith(tuple(args.prefixes))]
    if not names:
        parser.error("no case has such a name")

    before = digests_at(args.revision, names)
    now = digests(ROOT / "services", names)
    different = [name for name in names if now[name] != before[name]]
    for name in different:
        outputs = [output for output in now[name] if now[name][output] != before[name][output]]
        print(f"{name}: the {' and the '.join(outputs)} differ")
    print(f"{len(names) - len(different)} of {len(names)} cases are byte-identical to {args.revision}")
    sys.exit(1 if different else 0)


if __name__ == "__main__":
    compare()
