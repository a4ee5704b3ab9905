"""What a car may draw by itself once its agent is silent, for whichever charger it has."""

from peakshift.home.records.view import DeviceView
from peakshift.model.devices import Car
from peakshift.model.home import Home

_CARS_SHARE = 0.5
"""Of a home's own import limit. Nobody then watches the rest of its load."""


def safe_power_kw(car: Car, view: DeviceView, home: Home) -> float:
    """Full power, unless the street or the home has a limit. Zero if that leaves under `min_kw`."""
    share_kw = home.import_limit_kw / sum(isinstance(device, Car) for device in home.devices)
    power_kw = min(car.max_kw, share_kw, max(share_kw * _CARS_SHARE, car.min_kw))
    if view.fallback_kw is not None:
        power_kw = min(power_kw, view.fallback_kw)
    return power_kw if power_kw >= car.min_kw - 1e-6 else 0.0
