//! The gRPC API and the key and error vocabulary of Re Distinto.
