"""What all compiled code shares: array types, numba's decorators and cache, and small matrix algebra."""
