"""Packs problems into parts: the units that are solved, written and reused together.

A part is a run of whole groups, or some horizons of one large group. A cohort is the parts that
share a group, and so its structure and its residuals.
"""

from dataclasses import dataclass

import numpy as np

from nnmint_dask._arrays import Flags, Integers
from nnmint_dask._plan.locate import Survey, members_of
from nnmint_dask._runtime.tasks import batched

MAX_PART_ROWS = 2**19  # unless one problem is larger
_MIN_PART_ROWS = 2**10
_PARTS_WANTED = 16  # of a small data set, so that every worker has some
_MAX_PART_PROBLEMS = 50_000


@dataclass(frozen=True)
class Packing:
    part_of: Integers  # by problem; -1 in a group that is left out
    cohort_of_part: list[int]
    cohort_of_group: Integers

    @property
    def n_cohorts(self) -> int:
        return max(self.cohort_of_part, default=0) + 1


def largest(owner: Integers, values: Integers, count: int) -> Integers:
    """Return each owner's largest value."""
    found = np.zeros(count, np.int64)
    np.maximum.at(found, owner, values)
    return found


def part_rows(total_rows: int) -> int:
    """Return the most rows that a part should have."""
    share = 1 << (total_rows // _PARTS_WANTED).bit_length()
    return int(np.clip(share, _MIN_PART_ROWS, MAX_PART_ROWS))


def _starts_new_files(survey: Survey) -> Flags:
    """Mark the groups that share no file with an earlier group.

    Parts are cut there, so that mending one group's files leaves the others' work valid.
    """
    spans: dict[str, tuple[int, int]] = {}
    for number, fragment in enumerate(survey.dataset.fragments):
        groups = survey.group_of[survey.problems_in(number)]
        first, last = spans.get(fragment.path, (len(survey.groups), 0))
        spans[fragment.path] = min(first, int(groups.min())), max(last, int(groups.max()))
    crossings = np.zeros(len(survey.groups) + 1, np.int64)
    for first, last in spans.values():
        crossings[first + 1] += 1
        crossings[last + 1] -= 1
    return np.cumsum(crossings[:-1]) == 0


def pack(survey: Survey, limit: int, left_out: Flags) -> Packing:
    n_groups = len(survey.groups)
    weight = np.maximum(survey.rows, limit // _MAX_PART_PROBLEMS)  # a problem costs, however small
    sizes = np.bincount(survey.group_of, weight, n_groups).astype(np.int64).tolist()
    cuts = _starts_new_files(survey)

    part_of, cohort_of_group = np.full(len(weight), -1, np.int32), np.full(n_groups, -1, np.int32)
    cohort_of_part: list[int] = []
    cohort, room = -1, 0
    for group, problems in enumerate(members_of(survey.group_of, n_groups)):
        if left_out[group] or cuts[group]:
            room = 0
        if left_out[group]:
            continue
        if sizes[group] <= room:
            part_of[problems], room = len(cohort_of_part) - 1, room - sizes[group]
        else:
            cohort, room = cohort + 1, limit - sizes[group]
            for run in batched(problems.tolist(), weight[problems].tolist(), limit):
                part_of[run] = len(cohort_of_part)
                cohort_of_part.append(cohort)
        cohort_of_group[group] = cohort
    return Packing(part_of, cohort_of_part, cohort_of_group)
