"""Beams in closed form, for all subbands of a band at once. docs/fast-path.md has the method.

Every beam is (I + Σ weight·v·vᴴ)⁻¹ times what it is aimed at, with a null towards each v. `radar` makes the
receive beams and the artificial noise that way, and `streams` the additive streams with their powers.
`prices` sets the weights from what the last plan left of each promise. `passes` goes through the band with
all that, and `additive` and `holds` make plans of the result.
"""
