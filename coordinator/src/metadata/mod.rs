//! Where the roster and missed writes are saved: the data folder, or etcd.

pub mod etcd;
mod folder;
mod format;
mod store;

pub use self::{
    folder::Folder,
    store::{Metadata, adopt_epoch, begin_epoch},
};
