"""From single paths to the encounter probability and its error."""
