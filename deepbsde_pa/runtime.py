"""Process-wide TensorFlow options. The package never sets them unless it is asked to."""

from __future__ import annotations

import os
import sys
import threading
import warnings

from threadpoolctl import threadpool_limits

from deepbsde_pa.core.errors import InputError

_THREADS = "TF_NUM_INTRAOP_THREADS"
_set_here: dict[str, str] = {}
_loaded_in: dict[str, int] = {}
_configured = threading.Event()


def configure_tensorflow(threads: int = 1) -> None:
    """Makes TensorFlow quiet and fast on small nets. Call it first.

    One step of a rollout is too little work to share between threads: handing it over takes
    longer than doing it. Wide nets gain from more `threads`; 0 means one for each core. Variables
    that the user has set in the environment are left alone, but for `KERAS_BACKEND`.
    """
    if "tensorflow" in sys.modules and _THREADS not in os.environ:
        warnings.warn(
            "configure_tensorflow() should run before TensorFlow is imported", stacklevel=2
        )
    os.environ["KERAS_BACKEND"] = "tensorflow"
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")  # Unused under XLA, and prints a banner.
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")  # Workers share a GPU's memory.
    if os.environ.get(_THREADS) == _set_here.get(_THREADS):
        os.environ[_THREADS] = _set_here[_THREADS] = str(threads)
    if "OPENBLAS_NUM_THREADS" not in os.environ:  # NumPy's idle threads would spin beside ours.
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        threadpool_limits(1, "blas")
    # Compiles sooner, to code that is no slower. No flag here may change the arithmetic: a wider
    # vector width, for one, makes XLA's atan wrong on processors with AVX-512.
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
    _configured.set()
    _use_full_precision()


def _use_full_precision() -> None:
    """A GPU's TensorFloat-32 would undercut the error bars. Its switch needs TensorFlow loaded."""
    if _configured.is_set() and (tf := sys.modules.get("tensorflow")):
        tf.config.experimental.enable_tensor_float_32_execution(False)


def load_keras() -> None:
    """Imports it, or says why it cannot."""
    if _loaded_in.setdefault("process", os.getpid()) != os.getpid():
        raise InputError(
            "TensorFlow would hang in a process that was forked after a solve; make your pool "
            'with multiprocessing.get_context("spawn")'
        )
    backend = os.environ.get("KERAS_BACKEND") or "tensorflow"
    if "keras" in sys.modules or backend == "tensorflow":
        try:
            import keras

            backend = keras.backend.backend()
        except ModuleNotFoundError as error:  # keras.json names it.
            backend = str(error.name)
    if backend != "tensorflow":
        raise InputError(
            f"Keras is set to use {backend}, and this package needs TensorFlow: call "
            "configure_tensorflow(), or set KERAS_BACKEND=tensorflow, before Keras is imported"
        )
    _use_full_precision()
