//! `backup`. A file is written under another name, and gets its own only once it is whole and synced.

use std::{
    fs::{self, File},
    io::{self, IsTerminal, Write},
    os::{fd::AsFd, unix::fs::MetadataExt},
    path::{Path, PathBuf},
};

use redistinto_proto::Code;
use tempfile::TempPath;

use crate::{
    cli::{Backup, Cluster},
    commands::signals::{self, StopSignals},
    failure::{Failure, USAGE},
    output::{self, Output},
    view::{transfer::Contents, words::progress_bar},
};

struct Destination {
    file: File,
    /// The name that it has meanwhile, and the one that it is to have. A pipe or a device has none.
    names: Option<(TempPath, PathBuf)>,
}

pub async fn backup(backup: Backup, cluster: Cluster, output: Output) -> Result<(), Failure> {
    let path = &backup.file;
    if path != Path::new("-") && !is_standard_output(path) {
        let work = async {
            let destination = Destination::open(path).map_err(|cause| {
                (unwritable(cause).at(path.to_string_lossy(), None)).exiting(USAGE)
            })?;
            take(&backup, &cluster, destination).await
        };
        let contents = match is_special(path) {
            true => work.await?,
            false => unless_stopped(work).await?,
        };
        return output.show(&contents, Contents::taken);
    } else if io::stdout().is_terminal() {
        return Err(Failure::usage(
            "a backup is not for a terminal; name a file, or use a pipe",
        ));
    }
    let (file, names) = (standard_output().map_err(unwritable)?, None);
    let outcome = take(&backup, &cluster, Destination { file, names }).await;
    // Nothing else may follow the backup on standard output.
    output::note(&match &outcome {
        Ok(contents) if output.json => serde_json::json!(contents).to_string(),
        Ok(contents) => contents.taken(),
        Err(error) if output.json => serde_json::json!({"error": error}).to_string(),
        Err(failure) => failure.to_string(),
    });
    outcome.map(drop).map_err(Failure::already_shown)
}

/// A signal would otherwise leave the unfinished file behind.
async fn unless_stopped<T>(work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let (mut signals, terminal_closed) = (StopSignals::listen()?, signals::terminal_closed(false)?);
    tokio::select! {
        outcome = work => return outcome,
        () = signals.next() => {}
        () = terminal_closed => {}
    }
    Err(Code::Killed
        .error("the backup was interrupted, and no file was changed")
        .into())
}

async fn take(
    options: &Backup,
    cluster: &Cluster,
    mut destination: Destination,
) -> Result<Contents, Failure> {
    let client = cluster.connect().await?;
    let mut backup = match options.allow_unsynced {
        true => client.admin().backup_unsynced().await?,
        false => client.admin().backup().await?,
    };
    let (bar, mut bytes) = (progress_bar("values"), 0);
    bar.set_length(backup.most_values());
    while let Some(next) = backup.next_bytes().await? {
        destination.file.write_all(&next).map_err(unwritable)?;
        bytes += next.len() as u64;
        bar.set_position(backup.values());
    }
    destination.finish().map_err(unwritable)?;
    Ok(Contents {
        values: backup.values(),
        bytes,
        time_ms: backup.time_ms(),
    })
}

impl Destination {
    fn open(path: &Path) -> io::Result<Self> {
        if is_special(path) {
            let file = File::options().write(true).open(path)?;
            return Ok(Self { file, names: None });
        }
        // A link stays, and the file that it leads to is replaced.
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let (file, staged) = tempfile::Builder::new()
            .prefix(".redistinto-backup-")
            .tempfile_in(path.parent().unwrap_or(&path))?
            .into_parts();
        let names = Some((staged, path));
        Ok(Self { file, names })
    }

    fn finish(self) -> io::Result<()> {
        if self.file.metadata()?.is_file() {
            self.file.sync_all()?;
        }
        let Some((staged, path)) = self.names else {
            return Ok(());
        };
        staged.persist(&path)?;
        // A folder that may be written to need not be readable.
        File::open(path.parent().unwrap_or(&path)).map_or(Ok(()), |folder| folder.sync_all())
    }
}

/// Whether it names what no file may take the place of: a pipe, a device or a folder.
fn is_special(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|it| !it.is_file()) || path.to_string_lossy().ends_with('/')
}

/// Without the buffer, which looks for lines.
fn standard_output() -> io::Result<File> {
    io::stdout().as_fd().try_clone_to_owned().map(File::from)
}

/// As `/dev/stdout` is.
fn is_standard_output(path: &Path) -> bool {
    let identity = |found: io::Result<fs::Metadata>| found.ok().map(|it| (it.dev(), it.ino()));
    let own = identity(standard_output().and_then(|file| file.metadata()));
    own.is_some() && own == identity(fs::metadata(path))
}

fn unwritable(cause: io::Error) -> Failure {
    (Code::DiskError.error(format!("cannot write the backup: {cause}"))).into()
}
