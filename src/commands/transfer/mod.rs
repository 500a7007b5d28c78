//! `backup`, `restore` and `import`.

mod backup;
mod import;
mod redis;
mod restore;
mod writing;

pub use self::{backup::backup, import::import, restore::restore};
