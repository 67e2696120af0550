"""What turns the controller into a bench rig: modes, ledger, alarms, records. Start at `Firmware.poll`."""
