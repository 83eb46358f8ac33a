"""How this folder's kernels are compiled."""

from ...kernels.compiled import IN_ORDER, Compiler

IN_PLACE = Compiler(["optimizer/closed_form", "model"], IN_ORDER, allocates=False)
