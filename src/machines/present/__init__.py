"""Results as people read them: equations, plots, flow charts and notebook pages."""
