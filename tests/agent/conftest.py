from tests.helpers.garage_drivers import bays  # noqa: F401
from tests.helpers.rolling_harness import rolling, set_clock  # noqa: F401
from tests.helpers.street_harness import make_street  # noqa: F401
