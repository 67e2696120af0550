"""A scripted operator, who works through the console link as a person would."""

from contextlib import suppress
from typing import Any

from tivaguard._errors import InputError
from tivaguard.emulation._rig import Rig

_LOOK_S = 2
_REACTION_MS = 10_000
_SET_UP_MS = 240_000
# Nobody would restart the pump with one of these in plain sight.
_NO_RESUME = {"button", "flash-broken", "pump-link", "pump-deaf", "pump-mute", "pump-noise", "pump-stall"}


class ScriptedOperator:
    """Runs the closed loop, or with `manual_mg_h` that rate."""

    def __init__(self, rig: Rig, manual_mg_h: float | None = None) -> None:
        self._rig = rig
        self._rate = {} if manual_mg_h is None else {"rate_mg_h": manual_mg_h}
        self._halted_ms: int | None = None
        self._loaded_at_ml = 0.0

    def start(self) -> int:
        """Confirm the case, wait for a baseline, and start. Returns the rig's second in which control began."""
        rig = self._rig
        status = rig.ask("status")
        reply = rig.ask("confirm", sha256=status["sha256"], drug_free=True, **self._syringe())
        deadline_ms = rig.now_ms + _SET_UP_MS
        while "error" in (started := rig.ask("manual" if self._rate else "start", **self._rate)):
            if "error" in reply or rig.now_ms > deadline_ms:
                raise InputError(f"the board refused to start: {reply.get('error') or started['error']}")
            rig.advance(1)
        before_s = rig.board.probe()["time_s"]
        while rig.board.probe()["time_s"] == before_s:
            rig.step()
        return rig.now_ms // 1000

    def attend(self, until_ms: int) -> None:
        """May run a little past the time, if the board is slow to answer."""
        rig = self._rig
        while rig.now_ms < until_ms:
            with suppress(TimeoutError):
                self._act(rig.ask("status"))
            rig.advance(min(_LOOK_S, (until_ms - rig.now_ms) / 1000))

    def _act(self, status: dict[str, Any]) -> None:
        rig, mode = self._rig, status["mode"]
        active = {name for name, _, is_active in status["alarms"] if is_active}
        if mode == "syringe-change":
            self._loaded_at_ml = rig.pump.delivered_ml
            rig.ask("syringe", **self._syringe())
            self._resume()
        elif mode in ("stopped", "recovery"):
            self._halted_ms = self._halted_ms or rig.now_ms
            if status["reason"] == "syringe-empty":
                rig.ask("change-syringe")
            elif rig.now_ms - self._halted_ms >= _REACTION_MS:
                self._resume()
        elif self._needs_syringe(status, active):
            rig.ask("change-syringe")
        elif len(active) < len(status["alarms"]):
            rig.ask("acknowledge")

    def _needs_syringe(self, status: dict[str, Any], active: set[str]) -> bool:
        # Without DoH the loop could not be resumed, and a small syringe is "low" from the start.
        nearly_empty = "syringe-low" in active and status["volume_ml"] < status["syringe_ml"] / 5
        return nearly_empty and status["mode"] != "fallback"

    def _resume(self) -> None:
        if _NO_RESUME.isdisjoint(self._rig.faults):
            reply = self._rig.ask("resume", hand_mg=0, **self._syringe(), **self._rate)
            if "error" not in reply:
                self._halted_ms = None

    def _syringe(self) -> dict[str, float]:
        rig = self._rig
        left_ml = rig.config["syringe_ml"] - (rig.pump.delivered_ml - self._loaded_at_ml)
        return {
            "drug_mg_ml": rig.settings["drug_mg_ml"],
            "syringe_diameter_mm": rig.config["syringe_diameter_mm"],
            "volume_ml": max(0.5, left_ml),
        }
