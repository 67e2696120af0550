"""Latched, prioritised alarms, and how the buzzer and LED show them."""

# Every other alarm has priority 1, the highest: a name missing here can only be too loud.
_LOWER = {"no-model-fits": 2, "syringe-low": 2, "late-cycle": 2, "pump-stopped": 2, "log-full": 3}
# For each priority: beeps in a burst, and the time from one burst to the next.
_PATTERNS = {1: (5, 3000), 2: (2, 6000), 3: (1, 20000)}
_BEEP_MS = 150
_SELF_TEST_MS = 300
SILENCE_MS = 120000


class Alarms:
    def __init__(self) -> None:
        # Each latched alarm, and whether its cause is still there.
        self._latched: dict[str, bool] = {}
        self._since_ms = 0
        self._priority = 0
        self.silent_until_ms = 0

    def update(self, active: list[str], now_ms: int) -> list[str]:
        """Returns the alarms that have just begun."""
        begun = [name for name in active if self.raise_one(name, now_ms)]
        for name in self._latched:
            self._latched[name] = name in active
        return begun

    def raise_one(self, name: str, now_ms: int) -> bool:
        """Whether it has just begun, which ends a silence."""
        was_active = self._latched.get(name)
        if not was_active:
            self._since_ms = now_ms
            self.silent_until_ms = 0
        self._latched[name] = True
        self._rank()
        return not was_active

    def acknowledge(self) -> None:
        self._latched = {name: True for name, active in self._latched.items() if active}
        self._rank()

    def listed(self) -> list[tuple[str, int, bool]]:
        entries = [(name, _LOWER.get(name, 1), active) for name, active in self._latched.items()]
        return sorted(entries, key=lambda entry: (entry[1], not entry[2], entry[0]))

    def outputs(self, now_ms: int) -> tuple[bool, bool]:
        """The buzzer and the LED. Both come on at boot, to show that they work."""
        if now_ms < _SELF_TEST_MS or not self._priority:
            return now_ms < _SELF_TEST_MS, now_ms < _SELF_TEST_MS
        beeps, period_ms = _PATTERNS[self._priority]
        elapsed_ms = now_ms - self._since_ms
        slot = elapsed_ms % period_ms // _BEEP_MS
        buzzer = slot < 2 * beeps and slot % 2 == 0 and now_ms >= self.silent_until_ms
        return buzzer, self._priority == 3 or elapsed_ms // (250 * self._priority**2) % 2 == 0

    def _rank(self) -> None:
        self._priority = min([_LOWER.get(name, 1) for name in self._latched] or [0])
