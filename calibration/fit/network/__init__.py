"""Fitting what the nominal model leaves out: thousands of parameters, so no Jacobian is ever formed."""
