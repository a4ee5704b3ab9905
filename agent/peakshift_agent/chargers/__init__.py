"""Drives chargers over OCPP 1.6J. `Station` decides, and `link` and `server` move its messages.

| the charger | `Station`, with its `ChargerClock`, `Abilities` and `SessionLog` |
| a connector | `Connector` is what it shows, `ProfileKeeper` what it holds, and `ConnectorSteering` acts |
| the vehicle | `Vehicle`, from plugging in to unplugging |
| a session | `ChargingSession`, of which a stay may have several |
"""
