"""Reading and writing files. The physics does not import this package."""
