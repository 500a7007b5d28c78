//! Taking a backup, reading one, and writing values into a cluster.
//!
//! ```no_run
//! use redistinto_client::{Client, backup::Reader};
//!
//! # async fn example(old: Client, new: Client) -> Result<(), redistinto_client::Error> {
//! let (mut backup, mut file) = (old.admin().backup().await?, Vec::new());
//! while let Some(bytes) = backup.next_bytes().await? {
//!     file.extend(bytes);
//! }
//!
//! Reader::new(&file[..])?.verify()?;
//! let (mut reader, mut restore) = (Reader::new(&file[..])?, new.admin().restore().await?);
//! while let Some(items) = reader.next_items()? {
//!     for item in items {
//!         restore.write(item).await?;
//!     }
//! }
//! assert!(restore.finish().await?.left_out.is_empty());
//! # Ok(())
//! # }
//! ```

mod file;
mod restore;
mod stub;
mod take;

#[doc(hidden)]
pub use self::file::Writer;
pub use self::{
    file::{Item, Reader},
    restore::{LeftOut, Restore, Restored},
    take::Backup,
};
