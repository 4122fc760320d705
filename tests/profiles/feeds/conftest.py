from loopback import web  # noqa: F401
