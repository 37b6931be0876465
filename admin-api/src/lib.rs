//! The control plane of Slotwise.
