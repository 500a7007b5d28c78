//! The async client and ESI script runner of Re Distinto.
