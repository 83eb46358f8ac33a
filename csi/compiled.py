"""How this folder's kernels are compiled. They write into arrays that they are given."""

from ..kernels.compiled import IN_ORDER, Compiler

IN_PLACE = Compiler(["csi", "model"], IN_ORDER, allocates=False)
