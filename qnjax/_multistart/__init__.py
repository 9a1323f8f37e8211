"""Many starts, in chunks and on several devices."""

from qnjax._multistart.minima import MultistartResult
from qnjax._multistart.multistart import multistart
from qnjax._multistart.starts import starts_in_box

__all__ = ["MultistartResult", "multistart", "starts_in_box"]
