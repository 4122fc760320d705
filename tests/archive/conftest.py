from saved_results import home, identical, plan, run  # noqa: F401
