"""The control law. Pure: no input, output or clock. Start reading at `Controller.step`."""
