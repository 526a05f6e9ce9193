"""Recover p_f, c_bg and a from fertilization experiments."""
