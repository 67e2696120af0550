import base64
import csv
import json

import pytest

from bench import Bench
from support import small_bytes
from tivaguard.board._log_reader import read_records
from tivaguard.cli._main import main
from tivaguard_device import load_bundle
from tivaguard_shared._link import frame
from tivaguard_shared._log_records import HEADER, event_record, sample_record


def eventful_case(folder):
    """Closed loop, a bolus, a new bundle, a reset, and drug by hand."""
    bench = Bench(folder).start()
    bench.run(60)
    bench.do("bolus", mg=20)
    raw = small_bytes(limit_pct=50)
    for offset in range(0, len(raw), 600):
        bench.do("put", offset=offset, data=base64.b64encode(raw[offset : offset + 600]).decode())
    bench.do("load", sha256=load_bundle(raw).sha256.hex())
    bench.run(30)
    bench.reset()
    bench.do("resume", hand_mg=10, **bench.syringe)
    while bench.status["time_s"] < 200:
        bench.run(5)
    return bench


@pytest.fixture
def bench(tmp_path):
    return eventful_case(tmp_path)


@pytest.fixture
def connected(bench, monkeypatch):
    class Port:
        def write(self, data):
            bench.typed += data

        def read(self):
            bench.run(0.25)
            return b"".join(frame(bench.replies.pop(0)) for _ in list(bench.replies))

        def close(self):
            bench.replies.clear()

    monkeypatch.setattr("tivaguard.cli._log.open_port", lambda name: Port())
    return bench


def run_on(raw, tmp_path):
    (tmp_path / "saved.log").write_bytes(raw)
    status = main(["log", str(tmp_path / "saved.log"), "--out", str(tmp_path / "out")])
    return status, json.loads((tmp_path / "out/summary.json").read_text())


def test_a_rerun_confirms_every_decision(bench, tmp_path):
    status, summary = run_on(bench.storage.read("case-1.log"), tmp_path)
    assert (status, summary["samples"], summary["unconfirmed"], summary["resets"]) == (0, 40, 0, 1)
    rows = list(csv.DictReader((tmp_path / "out/trace.csv").read_text().splitlines()))
    assert {row["mode"] for row in rows} == {"closed-loop", "recovery"}
    assert all(
        float(row["rerun_mg_h"]) == pytest.approx(float(row["propofol_mg_h"]), rel=1e-6) for row in rows
    )
    assert "do bolus, mg 20" in (tmp_path / "out/events.csv").read_text()


def test_an_altered_decision_is_found(bench, tmp_path):
    raw = bench.storage.read("case-1.log")
    sample = [content for kind, content in read_records(raw) if kind == "sample"][5]
    status, summary = run_on(
        raw.replace(sample_record(sample), sample_record(sample | {"rate_mg_h": 5000})), tmp_path
    )
    assert (status, summary["unconfirmed"], summary["first_unconfirmed_s"]) == (1, 1, sample["time_s"])


def test_a_log_whose_bundle_is_damaged_still_gives_its_trace(bench, tmp_path):
    raw = bytearray(bench.storage.read("case-1.log"))
    raw[100] ^= 1
    status, summary = run_on(raw, tmp_path)
    assert (status, summary["samples"]) == (1, 40)
    assert summary["damaged_bytes"] > 0 < summary["unconfirmed"] < 40


def test_a_log_with_no_samples_and_odd_events_opens(tmp_path):
    odd = [{"event": "open"}, {"event": "recover", "time_s": 0}, {"event": "=1<b>", "time_s": 1}]
    assert run_on(HEADER + b"".join(map(event_record, odd)), tmp_path)[0] == 0
    assert "=1<b>" not in (tmp_path / "out/report.html").read_text()
    assert "'=1<b>" in (tmp_path / "out/events.csv").read_text()


@pytest.mark.parametrize(("raw", "cause"), [(b"", "not a tivaguard"), (HEADER[:-1] + b"\x02", "version 2")])
def test_other_files_are_refused(raw, cause, tmp_path, capsys):
    (tmp_path / "x.log").write_bytes(raw)
    assert main(["log", str(tmp_path / "x.log"), "--out", str(tmp_path / "out")]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_download_list_and_erase(connected, tmp_path, capsys):
    words = ["log", "--port", "x", "--out", str(tmp_path / "out")]
    assert main([*words, "--erase"]) == main([*words, "--case", "7"]) == 2
    connected.do("stop")
    assert main(words) == 0
    connected.do("end")
    kept = connected.storage.read("case-1.log")
    assert main(["log", "--port", "x", "--list"]) == 0
    assert f"case 1: {len(kept):,} bytes" in capsys.readouterr().out
    assert main([*words, "--erase"]) == 0
    assert ((tmp_path / "out/case-1.log").read_bytes(), connected.storage.read("case-1.log")) == (kept, None)


def test_another_case_of_the_same_number_is_not_overwritten(connected, tmp_path):
    (tmp_path / "case-1.log").write_bytes(HEADER + b"another board's")
    assert main(["log", "--port", "x", "--out", str(tmp_path)]) == 2
    assert (tmp_path / "case-1.log").read_bytes().endswith(b"board's")
