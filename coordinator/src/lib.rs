//! The Re Distinto coordinator: directory, placement, locks and scheduling.
