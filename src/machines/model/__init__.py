"""Plain records: parameters, events, series, flows, and the open system."""
