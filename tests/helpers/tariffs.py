"""Elvia's capacity steps from July 2026, in NOK a month (kraftsystemet/fri-nettleie, CC BY 4.0)."""

ELVIA = {0: 120, 2: 200, 5: 336, 10: 468, 15: 604, 20: 740, 25: 1408, 50: 2080, 75: 2752, 100: 5440}
ELVIA_STEPS = [{"from_kw": from_kw, "charge": charge} for from_kw, charge in ELVIA.items()]
