"""Whether a progress bar would be seen."""

import multiprocessing
import sys
import threading


def someone_is_watching() -> bool:
    """Tell whether this is the main thread of a terminal or a notebook, and not a worker."""
    if multiprocessing.parent_process() is not None:
        return False
    if threading.current_thread() is not threading.main_thread():
        return False
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(getattr(sys.stderr, "isatty", bool)())
