"""The cohort store that ``ingest`` writes. ``io/README.md`` specifies it."""

from streamkron.io.cohort_store.state import is_cohort_store
from streamkron.io.cohort_store.verifying import verify_cohort_store

__all__ = ["is_cohort_store", "verify_cohort_store"]
