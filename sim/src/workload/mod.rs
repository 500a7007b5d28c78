//! Those who use the cluster: Redis clients, scripts and an operator.

pub mod applications;
pub mod operator;
pub mod redis;
pub mod renamer;
pub mod scripts;
