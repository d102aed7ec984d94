"""Checks of a fit's assumptions. Each is written once, for any model that it applies to."""
