"""The design of embedded streams, which are part of the radar's own noise. docs/embedded.md has the method.

`radar` chooses the covariance R from the echoes alone. `sharing` then divides R among the users, and
`assignment` decides for it who gets which subband. `solver` makes plans of both.
"""
