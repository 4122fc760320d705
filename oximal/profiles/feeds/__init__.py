"""Prices and forecasts from services on the web."""
