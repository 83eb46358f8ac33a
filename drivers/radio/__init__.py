"""The link to the radio: estimates in, plans out."""
