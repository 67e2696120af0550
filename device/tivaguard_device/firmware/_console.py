"""The board's end of the console link. It speaks only in reply. docs/link.md lists the requests."""

import binascii

from tivaguard_device.control._decision import Decision
from tivaguard_device.drivers._forwarded import Forwarded
from tivaguard_device.firmware._cases import UPLOADED, Cases
from tivaguard_device.firmware._log import log_numbers
from tivaguard_device.firmware._operator import ALLOWED, Operator, number
from tivaguard_device.firmware._session import sha256_hex
from tivaguard_device.firmware._storage import RESERVE_BYTES
from tivaguard_device.firmware._supervisor import DISARMED, Supervisor
from tivaguard_shared import _link as link

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    Message = dict[str, Any]

_QUERIES = ("status", "models", "reading", "files", "get", "put", "erase", "service")
# These take seconds on a board, so they wait until a cycle has just ended.
_SLOW = ("confirm", "load", "end", "resume")
_REMEMBERED = 8
_RESTART_MS = 30000


class Console:
    def __init__(self, board: "Any", config: "Message", supervisor: Supervisor, cases: Cases) -> None:
        self.operator = Operator(supervisor, cases, config)
        self.cycles = 0
        self._board, self._config, self._supervisor, self._cases = board, config, supervisor, cases
        self._reader = link.FrameReader(link.MAX_REQUEST_BYTES)
        self._waiting: Message | None = None
        self._done: list[Message] = []
        self._sequence, self._forwarded_ms = -1.0, 0

    def poll(self) -> None:
        data = self._board.console_link.read()
        for request in self._reader.feed(data) if data else ():
            if type(request.get("id")) is not int:
                continue
            if request.get("do") == "stop":
                self.cancel_start()
            if request.get("do") in _SLOW:
                self._waiting = request
            else:
                self._serve(request)

    def cancel_start(self) -> None:
        """A stop overtakes a resume that is waiting, which must not start the pump after it."""
        if self._waiting and self._waiting["do"] == "resume":
            self._reply({"id": self._waiting["id"], "error": "cancelled by a stop"}, True)
            self._waiting = None

    def end_cycle(self) -> None:
        self.cycles += 1
        request, self._waiting = self._waiting, None
        if request:
            self._serve(request)

    def _serve(self, request: "Message") -> None:
        verb = request.get("do")
        acts = verb in tuple(ALLOWED)
        # A lost reply makes the console ask again. A bolus must not count twice; a stop always may.
        for reply in self._done if acts and verb != "stop" else ():
            if reply["id"] == request["id"]:
                self._reply(reply, False)
                return
        reply = {"id": request["id"]}
        try:
            if acts:
                self.operator.do(str(verb), request)
            elif verb in _QUERIES:
                reply.update(getattr(self, "_" + verb)(request) or {})
            else:
                raise ValueError("unknown request")
        except (ValueError, OSError) as error:
            reply["error"] = str(error)
        self._reply(reply, acts)
        if verb == "service" and "error" not in reply:
            self._board.restart_to_repl()

    def _reply(self, reply: "Message", remember: bool) -> None:
        if remember:
            self._done = self._done[1 - _REMEMBERED :] + [reply]
        self._board.console_link.write(link.frame(reply))

    def _status(self, request: "Message") -> "Message":
        supervisor, bundle, session = self._supervisor, self._cases.bundle, self._supervisor.session
        settings = bundle.settings if bundle else {}
        decision = session.decision if session else Decision()
        drug_mg_ml = settings.get("drug_mg_ml", 0)
        return {
            "link": link.VERSION,
            "cycle": self.cycles,
            "mode": supervisor.mode,
            "reason": supervisor.reason,
            "problem": self._cases.problem,
            "patient": bundle and bundle.patient,
            "sha256": bundle and sha256_hex(bundle),
            "limit_pct": settings.get("limit_pct"),
            "sample_s": settings.get("sample_s"),
            "drug_mg_ml": drug_mg_ml,
            "rate_max_mg_h": settings.get("rate_max_ml_h", 0) * drug_mg_ml,
            "syringe_diameter_mm": self._config["syringe_diameter_mm"],
            "syringe_ml": self._config["syringe_ml"],
            "volume_ml": session and max(0.0, session.ledger.volume_ml),
            "total_mg": session and session.ledger.total_mg,
            "time_s": session and session.time_s,
            "stimulus_s": session and max(0, session.marked_until_s - session.time_s),
            "log": session and session.log.name,
            "baseline_map_mmhg": self.operator.baseline_map_mmhg(),
            "doh": supervisor.doh.value,
            "map_mmhg": supervisor.pressure.value,
            "signals": {"doh": supervisor.doh.monitor.problem, "map": supervisor.pressure.monitor.problem},
            "sources": {key: self._config[key] for key in ("doh_source", "map_source", "sqi_min")},
            "pump_ready": supervisor.pump.ready,
            "rate_mg_h": supervisor.pump.rate_ml_h * drug_mg_ml,
            "wanted_mg_h": decision.wanted_mg_h,
            "safe_max_mg_h": decision.safe_max_mg_h,
            "worst_case_drop_pct": decision.worst_case_drop_pct,
            "standing": "".join("1" if stands else "0" for stands in decision.standing),
            "alarms": supervisor.alarms.listed(),
            "silenced": supervisor.clock_ms() < supervisor.alarms.silent_until_ms,
        }

    def _models(self, request: "Message") -> "Message":
        offset = int(number(request, "offset", 0, 1000))
        return {"ids": self._cases.bundle.model_ids[offset : offset + 20] if self._cases.bundle else []}

    def _reading(self, request: "Message") -> None:
        now_ms, age_s = self._supervisor.clock_ms(), number(request, "age_s", 0, 3600)
        sequence = number(request, "seq", 0, 2**24)
        if sequence <= self._sequence and now_ms - self._forwarded_ms < _RESTART_MS:
            raise ValueError("seq must rise")
        offers = []
        for key, signal in (("doh", self._supervisor.doh), ("map_mmhg", self._supervisor.pressure)):
            if request.get(key) is not None and isinstance(signal.monitor, Forwarded):
                offers.append((signal.monitor, number(request, key, -1000, 1000)))
        self._sequence, self._forwarded_ms = sequence, now_ms
        for monitor, value in offers:
            monitor.offer(value, age_s, now_ms)

    def _files(self, request: "Message") -> "Message":
        storage = self._board.storage
        return {
            "files": {name: storage.size(name) for name in log_numbers(storage)},
            "free_bytes": storage.free_bytes(),
        }

    def _get(self, request: "Message") -> "Message":
        with self._board.storage.open(self._log_name(request), "rb") as stream:
            stream.seek(int(number(request, "offset", 0, 2**24)))
            return {"data": binascii.b2a_base64(stream.read(link.CHUNK_BYTES)).decode().strip()}

    def _put(self, request: "Message") -> None:
        storage, offset = self._board.storage, number(request, "offset", 0, 2**24)
        try:
            data = binascii.a2b_base64(request["data"].encode())
        except Exception:
            # micropython-lib's binascii, which hides the built-in one if it is installed, raises just that.
            raise ValueError("data must be base64 text")
        if not offset:
            storage.remove(UPLOADED)
        size = storage.size(UPLOADED)
        if storage.free_bytes() < RESERVE_BYTES + len(data):
            raise ValueError("the flash is full")
        if offset == size:
            storage.append(UPLOADED, data)
        elif offset + len(data) != size:
            raise ValueError(f"the upload is at byte {size}")

    def _erase(self, request: "Message") -> None:
        name, session = self._log_name(request), self._supervisor.session
        if session and name == session.log.name:
            raise ValueError("that is the log of the open case")
        self._board.storage.remove(name)

    def _service(self, request: "Message") -> None:
        if self._supervisor.mode != DISARMED:
            raise ValueError(f"a case is open, in the mode {self._supervisor.mode}")

    def _log_name(self, request: "Message") -> str:
        if request.get("name") not in tuple(log_numbers(self._board.storage)):
            raise ValueError("there is no such log")
        return str(request["name"])
