"""Controller for stacked intelligent metasurfaces: sensing with certified covert communication."""
