//! `admin`: the operator's commands.

use std::{os::unix::ffi::OsStrExt, time::Duration};

use redistinto_client::{Admin, Client, Code, v1};
use serde::Serialize;

use crate::{
    cli::AdminCommand,
    failure::{Failure, REFUSED},
    output::{self, Output},
    view::{self, instances, locks, map::Map, words::progress_bar},
};

const POLL: Duration = Duration::from_millis(200);

pub async fn admin(client: &Client, command: AdminCommand, output: Output) -> Result<(), Failure> {
    use AdminCommand::*;
    let admin = client.admin();
    match command {
        Map { limit } => output.show(&map(client, limit, output).await?, view::map::describe),
        Instances => output.show(&admin.members().await?, instances::list),
        Recover { name } => recover(&admin, &name, output).await,
        Promote { name, force: false } => {
            output.show(&admin.promote(&name).await?, instances::promoted)
        }
        Promote { name, .. } => {
            output.show(&admin.promote_by_force(&name).await?, instances::promoted)
        }
        Rebalance => output.show(&rebalance(&admin).await?, instances::rebalanced),
        Compact => output.show(&admin.compact().await?, instances::compacted),
        Dump { require_all } => show_dump(dump(&admin).await?, require_all, output),
        Drain { name } => output.show(&admin.drain(&name).await?, instances::drained),
        Forget { name } => output.show(&admin.forget(&name).await?, instances::forgotten),
        Status { key } => output.show(&admin.status(key.as_bytes()).await?, locks::status),
        Scripts => output.show(&admin.scripts().await?, locks::scripts),
        Pause => output.show(&admin.pause().await?, locks::paused),
        Resume => output.show(&admin.resume().await?, locks::paused),
        Step => output.show(&admin.step().await?, view::explanation::statement),
        Block { key } => output.show(&admin.block(key.as_bytes()).await?, locks::lock),
        Unblock { key } => output.show(&admin.unblock(key.as_bytes()).await?, locks::lock),
        Waiters { key } => output.show(&admin.waiters(key.as_bytes()).await?, locks::lock),
        Kill { id } => output.show(&admin.kill(id).await?, locks::killed),
        Deadlocks => {
            let found = admin.deadlocks().await?;
            let scripts = match output.json || found.deadlocks.is_empty() {
                true => Vec::new(),
                false => admin.scripts().await?.scripts,
            };
            output.show(&found, |found| locks::deadlocks(found, &scripts))
        }
    }
}

async fn recover(admin: &Admin, name: &str, output: Output) -> Result<(), Failure> {
    let report = admin.recover(name).await?;
    output.show(&report, instances::recovered)?;
    match report
        .cause
        .map(|cause| Failure::from(redistinto_proto::Error::from(cause)))
    {
        Some(failure) if output.json => Err(failure.exiting(REFUSED).already_shown()),
        failure => failure.map_or(Ok(()), |failure| Err(failure.exiting(REFUSED))),
    }
}

/// Fetches the map, with what the picture needs if there is to be one.
pub async fn map(client: &Client, limit: u32, output: Output) -> Result<Map, Failure> {
    let mut request = v1::MapRequest {
        limit: Some(limit),
        ..Default::default()
    };
    if !output.json {
        request.slices = view::map::SLICES;
        request.preview = view::map::preview_bytes(limit);
    }
    let map = client.admin().map(request).await?;
    Ok(Map::new(map, client.admin().members().await?))
}

async fn rebalance(admin: &Admin) -> Result<v1::Rebalanced, Failure> {
    let bar = progress_bar("keys");
    let report = admin.rebalance(|progress| {
        bar.set_length(progress.planned);
        bar.set_position(progress.moved);
    });
    let report = report.await;
    bar.finish_and_clear();
    Ok(report?)
}

async fn dump(admin: &Admin) -> Result<v1::DumpReport, Failure> {
    let bar = progress_bar("files");
    let watch = async {
        let mut most = 0;
        while !bar.is_hidden() {
            tokio::time::sleep(POLL).await;
            let Ok(list) = admin.instances().await else {
                continue;
            };
            let live = list.instances.iter().filter(|instance| instance.is_up());
            let left: u64 = live.filter_map(|i| Some(i.usage.as_ref()?.undumped)).sum();
            most = left.max(most);
            bar.set_length(most);
            bar.set_position(most - left);
        }
        std::future::pending().await
    };
    let report = tokio::select! {
        report = admin.dump() => report,
        never = watch => never,
    };
    bar.finish_and_clear();
    Ok(report?)
}

/// An instance that is down makes a dump incomplete, which a backup must not overlook.
fn show_dump(report: v1::DumpReport, require_all: bool, output: Output) -> Result<(), Failure> {
    #[derive(Serialize)]
    struct Shown {
        #[serde(flatten)]
        report: v1::DumpReport,
        #[serde(skip_serializing_if = "Option::is_none")]
        error: Option<Failure>,
    }
    let gap = (!report.down.is_empty()).then(|| {
        let names = report.down.join(", ");
        format!("the dump is incomplete, since these instances are down: {names}")
    });
    let error = gap.as_ref().filter(|_| require_all);
    let error = error.map(|gap| Code::KeyInaccessible.error(gap).into());
    let shown = Shown { report, error };
    output.show(&shown, |shown| instances::dumped(&shown.report))?;
    match (shown.error, gap) {
        (Some(failure), _) if output.json => return Err(failure.already_shown()),
        (Some(failure), _) => return Err(failure),
        (None, Some(gap)) => output::warn(gap + "; --require-all makes that an error"),
        (None, None) => {}
    }
    Ok(())
}
