from live_site import start  # noqa: F401
from loopback import broker, web  # noqa: F401
