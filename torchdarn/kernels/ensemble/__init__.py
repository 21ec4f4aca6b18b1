"""Statistics, transforms and rotations of an ensemble, and the paper's iteration."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
