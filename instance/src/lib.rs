//! A Re Distinto instance: one store, its mount point and its link to the coordinator.
