"""How the certificate's kernels are compiled."""

from ...kernels.compiled import IN_ORDER, Compiler

ALLOCATING = Compiler(["model"], IN_ORDER, allocates=True)
IN_PLACE = Compiler(["model"], IN_ORDER, allocates=False)
