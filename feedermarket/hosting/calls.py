"""Waiting for actors that may die or hang."""

import time
from collections.abc import Mapping
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayError, RayTaskError


class ActorsLost(Exception):
    """Some actors died or did not answer. `causes` says what became of each, by its number."""

    def __init__(self, causes: dict[int, str]) -> None:
        super().__init__(causes)
        self.causes = causes


def hung(timeout_s: float) -> str:
    return f"gave no answer for {timeout_s:g} s"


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
