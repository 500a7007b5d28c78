//! What a running coordinator can take anew: its operations log, tokens and certificates.

use std::sync::Arc;

use redistinto_proto::{Code, Error};

use crate::{
    certificate::{Certificate, Presented},
    metadata::etcd,
    runtime::OperationsLog,
    settings::Settings,
};

/// A handle on a [`Server`](crate::Server), for what SIGHUP asks of a process.
#[derive(Clone)]
pub struct Reloader {
    pub(crate) settings: Arc<Settings>,
    pub(crate) presented: Option<Arc<Presented>>,
    pub(crate) etcd: Option<etcd::Client>,
    pub(crate) log: Option<Arc<OperationsLog>>,
}

impl Reloader {
    /// Has the operations log opened again by its name, so that it can be rotated.
    pub fn reopen_log(&self) {
        self.log.iter().for_each(|log| log.reopen());
    }

    /// Takes the tokens, the certificates and the credentials for etcd of `fresh`, and none of its
    /// other settings. It reads files. After an error all are as they were.
    ///
    /// Streams and Redis connections that have been admitted keep their roles.
    pub fn reload(&self, fresh: &Settings) -> Result<(), Error> {
        fresh.check()?;
        let kinds = |it: &Settings| {
            let access = &it.access;
            (access.is_open(), access.tls_cert.is_some(), it.etcd.len())
        };
        if kinds(fresh) != kinds(&self.settings) {
            return Err(Code::Syntax.error("turning tokens, TLS or etcd on or off takes a restart"));
        }
        let certificate = Certificate::of_ports(&fresh.access)?;
        if let Some(etcd) = &self.etcd {
            etcd.replace(etcd::Client::new(fresh)?);
        }
        if let Some((presented, certificate)) = self.presented.as_ref().zip(certificate) {
            presented.replace(certificate);
        }
        self.settings.replace_tokens(&fresh.access);
        Ok(())
    }
}
