"""From a function written in torch to checked machine code, for a processor or a GPU."""
