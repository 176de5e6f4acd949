"""Waiting for actors that may die or hang."""

import time
from collections.abc import Mapping
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayError, RayTaskError

from feedermarket.hosting.actors import ActorsLost, hung


def gather(calls: Mapping[int, Any], timeout_s: float) -> list[Any]:
    """The results of calls to numbered actors. An exception inside a call is raised as itself."""
    deadline = time.monotonic() + timeout_s
    try:
        return list(ray.get(list(calls.values()), timeout=timeout_s))
    except RayError:
        pass  # Ray names only the first failure, and a dead node takes many actors with it.
    results, causes = [], {}
    for number, call in calls.items():
        try:
            results.append(ray.get(call, timeout=max(deadline - time.monotonic(), 0)))
        except RayTaskError as error:
            raise error.cause from error
        except GetTimeoutError:
            causes[number] = hung(timeout_s)
        except RayError as error:
            causes[number] = f"died ({type(error).__name__})"
    if causes:
        raise ActorsLost(causes)
    return results
