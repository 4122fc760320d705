from scenario_files import oximal, read, write  # noqa: F401
