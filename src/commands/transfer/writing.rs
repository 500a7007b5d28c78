//! What `restore` and `import` share: writing values, and telling what became of them.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use redistinto_client::{Client, backup::Restore};
use serde::Serialize;

use crate::{
    failure::Failure,
    output::Output,
    view::{transfer::Written, words::progress_bar},
};

pub struct Writing {
    pub restore: Restore,
    pub bar: ProgressBar,
}

impl Writing {
    pub async fn begin(client: &Client, merge: bool, values: u64) -> Result<Self, Failure> {
        let restore = match merge {
            true => client.admin().merge().await?,
            false => client.admin().restore().await?,
        };
        let bar = progress_bar("values");
        bar.set_length(values);
        Ok(Self { restore, bar })
    }

    /// With key files this takes most of the time.
    pub async fn finish(self) -> Result<Written, Failure> {
        let style = ProgressStyle::with_template("{spinner} Waiting for the disks, {elapsed}");
        (self.bar).set_style(style.expect("the template is well formed"));
        self.bar.enable_steady_tick(Duration::from_millis(200));
        Ok(self.restore.finish().await?.into())
    }
}

/// For a failure once writing has begun.
pub fn unfinished(mut failure: Failure) -> Failure {
    failure.message += ". What was written stays; to finish, run this again with --merge";
    failure
}

/// Fails if anything was left out.
pub fn show(written: &Written, verb: &str, output: Output) -> Result<(), Failure> {
    #[derive(Serialize)]
    struct Shown<'a> {
        #[serde(flatten)]
        written: &'a Written,
        #[serde(skip_serializing_if = "Option::is_none")]
        error: Option<Failure>,
    }
    let error = written.shortfall().map(Failure::from);
    let shown = Shown { written, error };
    output.show(&shown, |_| written.describe(verb))?;
    match shown.error {
        Some(failure) if output.json => Err(failure.already_shown()),
        failure => failure.map_or(Ok(()), Err),
    }
}
