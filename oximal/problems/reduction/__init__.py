"""Readies a problem for any mesh: fast dynamics settled, defined variables taken out, scales found."""
