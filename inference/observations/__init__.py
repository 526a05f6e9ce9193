"""What was measured, and how it scatters."""
