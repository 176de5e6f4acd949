"""Reports each deprecation in one of the project's own calls, in every Python that has this on its path.

A warning is reported rather than raised, since a caller could catch the error. It goes to the named pipe
DEPRECATIONS, since the process that runs OpenDSS may write to no file.
"""

import os
import re
import sys
import warnings

PROJECT, PIPE = os.path.realpath(os.environ["PROJECT"]) + os.sep, os.environ["DEPRECATIONS"]

# numpy's VisibleDeprecationWarning, and pandas' base class, derive from none of Python's three.
DEPRECATION = re.compile("Deprecat|FutureWarning|PandasChange")


def is_ours(file):
    return os.path.realpath(file).startswith(PROJECT) and file.endswith(".py") and "site-packages" not in file


def caller_of(file, line):
    """A library that sets no `stacklevel` blames itself, and then the function's caller counts."""
    frame = sys._getframe()
    while frame.f_back:
        if (frame.f_code.co_filename, frame.f_lineno) == (file, line):
            return frame.f_back.f_code.co_filename
        frame = frame.f_back
    return ""


def show(message, category, file, line, *rest, usual=warnings.showwarning):
    if not any(DEPRECATION.search(each.__name__) for each in category.__mro__):
        usual(message, category, file, line, *rest)
    elif is_ours(file) or is_ours(caller_of(file, line)):
        with open(PIPE, "w", encoding="utf-8") as pipe:
            print(f"{file}:{line}: {category.__name__}: {message}", file=pipe)


warnings.showwarning = show
for kind in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
    warnings.simplefilter("always", kind)
