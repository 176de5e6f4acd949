"""Load aggregators: their appliances, and how those answer prices."""
