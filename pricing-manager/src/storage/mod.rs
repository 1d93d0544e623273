//! Where the state is kept: in a file, or in etcd, where several managers share it.

mod etcd;
mod file;
mod replicated;
mod stored;

use std::path::Path;

use fareway_formats::address::BaseUrl;
use parking_lot::Mutex;
use serde::Serialize;

use self::etcd::Etcd;
pub(crate) use self::etcd::Gateway;
use self::file::File;
use self::replicated::Replicated;
use crate::state::State;
use crate::state::orders::{Order, OrderError};

/// Who makes the decisions now.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase", tag = "role", content = "leader")]
pub(crate) enum Role {
    Leader,
    Follower(BaseUrl),
    /// etcd cannot be reached, or has no leader on record.
    #[serde(rename = "adrift")]
    Leaderless,
}

pub(crate) enum Storage {
    File(File),
    Etcd(Box<Replicated>),
}

impl Storage {
    /// A file in `directory`, whose content is loaded into `state`.
    pub(crate) fn file(directory: &Path, state: &mut State) -> Self {
        Self::File(File::open(directory, state))
    }

    /// Keys under `prefix` in etcd, which are loaded once this runs. The other managers reach this
    /// one at `own`.
    pub(crate) fn etcd(gateway: Gateway, prefix: &str, own: BaseUrl) -> Self {
        Self::Etcd(Box::new(Replicated::new(Etcd(gateway), prefix, own)))
    }

    pub(crate) fn role(&self) -> Role {
        match self {
            Self::File(_) => Role::Leader,
            Self::Etcd(replicated) => replicated.role(),
        }
    }

    /// Why the last round with etcd failed, if it did.
    pub(crate) fn etcd_trouble(&self) -> Option<String> {
        match self {
            Self::File(_) => None,
            Self::Etcd(replicated) => replicated.trouble.lock().clone(),
        }
    }

    /// Keeps the state and the store in step. Never returns.
    pub(crate) async fn run(&self, state: &Mutex<State>) {
        match self {
            Self::File(file) => file.run(state).await,
            Self::Etcd(replicated) => replicated.run(state).await,
        }
    }

    /// Stores an order, and only then puts it in force.
    pub(crate) async fn carry_out(
        &self,
        state: &Mutex<State>,
        order: Order,
    ) -> Result<(), OrderError> {
        match self {
            Self::File(file) => file.carry_out(state, order).await,
            Self::Etcd(replicated) => replicated.carry_out(state, order).await,
        }
    }

    /// Stores the state for the last time, and lets another manager lead.
    pub(crate) async fn close(&self, state: &Mutex<State>) {
        match self {
            Self::File(file) => drop(file.store(state).await),
            Self::Etcd(replicated) => replicated.resign(state).await,
        }
    }
}
