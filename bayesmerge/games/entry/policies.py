"""What an authority can change."""

from dataclasses import dataclass
from typing import Annotated

import jax
from pydantic import Field


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EntryPolicy:
    """`entry_subsidy` is the share of the entry cost that is paid back; `removed_firm` (from 1) closes for good."""

    entry_subsidy: Annotated[float, Field(le=1)] = 0.0
    removed_firm: Annotated[int, Field(ge=0)] = 0
