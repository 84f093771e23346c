"""Principal-agent mean field games by the deep BSDE method.

`__init__.pyi` lists the public names. Each is imported at its first use, and TensorFlow by the
first deep solve.
"""

import lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
