import contextlib
GUARDS = {}
def without(name): return contextlib.nullcontext()
