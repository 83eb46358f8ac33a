"""The over-the-air fit of the stack, and its error. `procedure` leads through it."""
