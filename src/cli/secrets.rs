//! Tokens, passwords and trusted certificates. A secret is never a flag's value, which every user of
//! the machine could see.

use std::{
    collections::BTreeMap,
    env,
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
};

use redistinto_client::{Token, text};
use redistinto_coordinator::Password;

use crate::failure::Failure;

const MAX_BYTES: u64 = 4 << 20;

/// What came from pipes, which cannot be read again at a reload.
static READ_ONCE: Mutex<BTreeMap<PathBuf, String>> = Mutex::new(BTreeMap::new());

pub fn token(file: Option<&Path>, variable: &str) -> Result<Option<Token>, Failure> {
    let source = file.map_or(variable.into(), Path::to_string_lossy);
    let refusal =
        |error: redistinto_proto::Error| Failure::usage(format!("{source}: {}", error.message));
    let text = secret(file, variable, "token file")?;
    (text.map(|text| Token::new(&text).map_err(refusal))).transpose()
}

pub fn password(file: Option<&Path>, variable: &str) -> Result<Option<Password>, Failure> {
    Ok(secret(file, variable, "password file")?.map(|text| Password::new(&text)))
}

fn secret(file: Option<&Path>, variable: &str, kind: &str) -> Result<Option<String>, Failure> {
    let inline = env::var_os(variable).filter(|text| !text.is_empty());
    match file {
        Some(file) => read(file, kind).map(Some),
        None => Ok(inline.map(|text| text.to_string_lossy().into())),
    }
}

pub fn read(path: &Path, kind: &str) -> Result<String, Failure> {
    let mut read_once = READ_ONCE.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(text) = read_once.get(path) {
        return Ok(text.clone());
    }
    let refusal =
        |error| Failure::usage(format!("the {kind} {error}")).at(path.to_string_lossy(), None);
    let text = text::read_file(path, MAX_BYTES).map_err(refusal)?.content;
    if !can_be_read_again(path) {
        read_once.insert(path.into(), text.clone());
    }
    Ok(text)
}

/// Whether it can be, by this process or a child.
pub fn can_be_read_again(path: &Path) -> bool {
    let own = ["/dev/stdin", "/dev/fd", "/proc/self"];
    path.is_file() && !own.iter().any(|folder| path.starts_with(folder))
}
