"""One function over many parameters, on local processes or a cluster."""
