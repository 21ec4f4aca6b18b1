"""Data assimilation with residual nudging, in PyTorch.

The public names are those of `__all__`; everything else may change. `__init__.pyi` lists them. Each is imported at its
first use, so that the command line can answer without loading torch.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
