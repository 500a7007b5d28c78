//! The entry store of Re Distinto: replacement, expiry and compaction in flat memory.
