"""Benchmarks of Slotwise beside its peers. Run them with `make bench`."""
