from pdd import _runtime

_runtime.tune_environment()
