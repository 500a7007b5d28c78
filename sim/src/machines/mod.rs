//! The machines of the cluster. Each starts its process again whenever that has ended.

mod coordinator;
mod instance;
mod surroundings;

pub use self::{
    coordinator::CoordinatorMachine, instance::InstanceMachine, surroundings::Surroundings,
};
