"""Users' flows, fields and steering rules: how they are called, checked and measured.

Torch is imported only when such code runs.
"""
