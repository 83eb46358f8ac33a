"""A bench on which the real daemon runs against simulated boards and a simulated radio."""
