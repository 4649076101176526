"""The check of any plan by AC power flows."""
