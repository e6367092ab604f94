"""Motion estimators behind one interface."""
