"""How this folder's kernels are compiled."""

from ...kernels.compiled import IN_ORDER, Compiler

IN_PLACE = Compiler(["optimizer/embedded", "model"], IN_ORDER, allocates=False)
