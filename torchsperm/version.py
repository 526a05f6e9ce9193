"""The release number, and the revision of the numerics."""

VERSION = "0.1.0"
__version__ = VERSION

# Raise this when a change alters simulated numbers. Cached results and unfinished runs are keyed on it.
NUMERICS_REVISION = 4
