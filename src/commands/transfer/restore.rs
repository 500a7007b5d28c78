//! `restore`. It reads the backup twice, and writes nothing until the first time has found it whole.

use std::{
    env,
    fs::File,
    io::{self, IsTerminal, Read, Seek, SeekFrom, Write},
    os::fd::AsFd,
    path::Path,
};

use redistinto_client::backup::Reader;
use redistinto_proto::{Code, Error};

use super::writing::{self, Writing};
use crate::{
    cli::{Cluster, Restore},
    failure::Failure,
    output::Output,
    view::{transfer::Contents, words::progress_bar},
};

pub async fn restore(restore: Restore, cluster: Cluster, output: Output) -> Result<(), Failure> {
    let name = match restore.file.to_string_lossy() {
        name if name == "-" => "standard input".into(),
        name => name,
    };
    let located = |error: Error| Failure::from(error).at(&*name, None);
    let input = open(&restore.file).map_err(located)?;
    if restore.check {
        return output.show(&verify(&input, None).map_err(located)?, Contents::whole);
    }
    let client = cluster.connect().await?;
    let (contents, file) = verify_and_rewind(input).map_err(located)?;
    let mut reader = Reader::new(file).map_err(located)?;
    let mut writing = Writing::begin(&client, restore.merge, contents.values).await?;
    let written = async {
        while let Some(items) = reader.next_items().map_err(located)? {
            writing.bar.inc(items.len() as u64);
            for item in items {
                writing.restore.write(item).await?;
            }
        }
        writing.finish().await
    };
    writing::show(
        &written.await.map_err(writing::unfinished)?,
        "Restored",
        output,
    )
}

fn open(path: &Path) -> Result<File, Error> {
    let opened = match path == Path::new("-") {
        true => io::stdin().as_fd().try_clone_to_owned().map(File::from),
        false => File::open(path),
    };
    match opened {
        Ok(file) if file.is_terminal() => {
            Err("it is a terminal; name a file, or use a pipe".into())
        }
        Ok(_) if path.is_dir() => Err("it is a folder".into()),
        opened => opened.map_err(|cause| cause.to_string()),
    }
    .map_err(|cause| Code::Syntax.error(format!("cannot read the backup: {cause}")))
}

/// What cannot be read twice, as a pipe, is copied to a temporary file meanwhile.
fn verify_and_rewind(mut input: File) -> Result<(Contents, File), Error> {
    let is_plain = input.metadata().is_ok_and(|it| it.is_file());
    let (contents, mut file, start) = match input.stream_position() {
        Ok(start) if is_plain => (verify(&input, None)?, input, start),
        _ => {
            let copy = tempfile::tempfile().map_err(|cause| disk_error(no_copy(cause)))?;
            (verify(&input, Some(&copy))?, copy, 0)
        }
    };
    file.seek(SeekFrom::Start(start)).map_err(disk_error)?;
    Ok((contents, file))
}

fn verify(input: &File, copy: Option<&File>) -> Result<Contents, Error> {
    let bar = progress_bar("bytes verified");
    let size = input.metadata().ok().filter(|it| it.is_file());
    size.inspect(|it| bar.set_length(it.len()));
    let reader = Reader::new(bar.wrap_read(Copied { input, copy }))?;
    let (time_ms, values) = (reader.time_ms(), reader.verify()?);
    Ok(Contents {
        values,
        bytes: bar.position(),
        time_ms,
    })
}

struct Copied<'a> {
    input: &'a File,
    copy: Option<&'a File>,
}

impl Read for Copied<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.input.read(buffer)?;
        if let Some(mut copy) = self.copy {
            copy.write_all(&buffer[..length]).map_err(no_copy)?;
        }
        Ok(length)
    }
}

fn no_copy(cause: io::Error) -> io::Error {
    io::Error::other(format!(
        "no copy of it can be kept in {}: {cause}; set TMPDIR, or name a file",
        env::temp_dir().display()
    ))
}

fn disk_error(cause: io::Error) -> Error {
    Code::DiskError.error(format!("cannot read the backup: {cause}"))
}
