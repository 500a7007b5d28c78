//! The running cluster, as clients and faults have it.

use std::{cell::Cell, rc::Rc};

use crate::{
    executor::{rng, spawn},
    machines::{CoordinatorMachine, InstanceMachine, Surroundings},
};

pub struct World {
    pub around: Rc<Surroundings>,
    pub coordinators: Vec<Rc<CoordinatorMachine>>,
    pub instances: Vec<Rc<InstanceMachine>>,
    /// Whether clients are to finish what they are doing, and stop.
    pub is_closing: Cell<bool>,
}

impl World {
    pub fn start(around: Rc<Surroundings>) -> Rc<Self> {
        let coordinator = |index| Rc::new(CoordinatorMachine::new(index, around.clone()));
        let coordinators = Vec::from_iter((0..around.setup.coordinators).map(coordinator));
        let instance = |index| {
            Rc::new(InstanceMachine::new(
                index,
                around.clone(),
                coordinators.clone(),
            ))
        };
        let instances = Vec::from_iter((0..around.setup.instances.len()).map(instance));
        coordinators
            .iter()
            .for_each(|it| spawn(it.clone().supervise()));
        instances
            .iter()
            .for_each(|it| spawn(it.clone().supervise()));
        Rc::new(Self {
            around,
            coordinators,
            instances,
            is_closing: Cell::new(false),
        })
    }

    /// One that believes that it leads, or else any.
    pub fn coordinator(&self) -> &Rc<CoordinatorMachine> {
        let mut all = Vec::from_iter(&self.coordinators);
        rng().shuffle(&mut all);
        all.iter().find(|it| it.is_leading()).unwrap_or(&all[0])
    }

    pub fn instance(&self) -> &Rc<InstanceMachine> {
        &self.instances[rng().usize(..self.instances.len())]
    }
}
