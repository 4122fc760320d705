from saved_results import home, identical, plan  # noqa: F401
