"""The response surface: an emulator of the simulator's encounter probability."""
