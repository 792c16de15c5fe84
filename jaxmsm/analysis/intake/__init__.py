"""The one door for data: it settles a series' order, calendar, zone and identity."""
