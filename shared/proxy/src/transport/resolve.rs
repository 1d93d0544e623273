//! Looks names up with the system's resolver, once for all who are asking.
//!
//! A look-up takes a thread, and cannot be cancelled. So their number is bounded, and by zone, so
//! that one whose servers hang does not use them all.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

use fareway_formats::address::Origin;

/// Zones are dealt into this many groups, each of which has this many look-ups at once.
const GROUPS: usize = 32;
const LOOKUPS_PER_GROUP: usize = 8;

type Found = Result<Vec<SocketAddr>, Arc<io::Error>>;

static RESOLVER: LazyLock<Resolver> =
    LazyLock::new(|| Resolver::new(|name| Ok((name, 0).to_socket_addrs()?.collect())));

/// The addresses of `origin`, in the resolver's order.
pub async fn resolve(origin: &Origin) -> io::Result<Vec<SocketAddr>> {
    let mut found = match origin.ip() {
        Some(ip) => vec![(ip, 0).into()],
        None => RESOLVER.look_up(origin.name_to_resolve()).await.map_err(io::Error::other)?,
    };
    found.iter_mut().for_each(|address| address.set_port(origin.port()));
    Ok(found)
}

struct Resolver {
    ask: fn(&str) -> io::Result<Vec<SocketAddr>>,
    running: Mutex<HashMap<String, watch::Receiver<Option<Found>>>>,
    groups: [Semaphore; GROUPS],
    hasher: RandomState,
}

impl Resolver {
    fn new(ask: fn(&str) -> io::Result<Vec<SocketAddr>>) -> Self {
        let groups = [const { Semaphore::const_new(LOOKUPS_PER_GROUP) }; GROUPS];
        Self { ask, running: Mutex::default(), groups, hasher: RandomState::new() }
    }

    async fn look_up(&'static self, name: String) -> Found {
        let running = self.running.lock().get(&name).cloned();
        let mut outcome = match running {
            Some(outcome) => outcome,
            None => self.start(name).await?,
        };
        let found = outcome.wait_for(Option::is_some).await.map_err(io::Error::other)?;
        found.clone().unwrap_or(Ok(Vec::new()))
    }

    async fn start(&'static self, name: String) -> io::Result<watch::Receiver<Option<Found>>> {
        let turn = self.group_of(&name).acquire().await.map_err(io::Error::other)?;
        let mut running = self.running.lock();
        // Another may have begun it while this one waited for its turn.
        if let Some(outcome) = running.get(&name) {
            return Ok(outcome.clone());
        }
        let (sender, outcome) = watch::channel(None);
        running.insert(name.clone(), outcome.clone());
        tokio::task::spawn_blocking(move || {
            let found = (self.ask)(&name).map_err(Arc::new);
            self.running.lock().remove(&name);
            sender.send_replace(Some(found));
            drop(turn);
        });
        Ok(outcome)
    }

    /// A name's zone is taken to be its last two labels.
    fn group_of(&self, name: &str) -> &Semaphore {
        let zone: Vec<_> = name.trim_end_matches('.').rsplit('.').take(2).collect();
        &self.groups[self.hasher.hash_one(zone) as usize % GROUPS]
    }
}

#[cfg(test)]
mod tests {
    use std::sync::RwLock;

    use futures_util::FutureExt;
    use futures_util::future::join_all;

    use super::*;

    /// Held while look-ups under `hung.test` are to hang.
    static HANG: RwLock<()> = RwLock::new(());
    static ASKED: Mutex<Vec<String>> = Mutex::new(Vec::new());

    #[test]
    fn a_name_or_a_zone_that_hangs_takes_few_threads_and_holds_up_no_other() {
        let resolver: &Resolver = Box::leak(Box::new(Resolver::new(|name| {
            ASKED.lock().push(name.into());
            drop(name.ends_with("hung.test").then(|| HANG.read()));
            Ok(vec![([192, 0, 2, 1], 0).into()])
        })));
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let _within = runtime.enter();
        let hang = HANG.write();
        let names = (0..1000).map(|n| format!("{}.hung.test", n.max(500)));
        let mut hung: Vec<_> = names.map(|name| Box::pin(resolver.look_up(name))).collect();
        assert!(hung.iter_mut().all(|lookup| lookup.now_or_never().is_none()));
        assert_eq!(resolver.running.lock().len(), LOOKUPS_PER_GROUP);

        let mut healthy = (0..).map(|n| format!("healthy{n}.test"));
        let healthy = healthy.find(|name| resolver.group_of(name).available_permits() > 0).unwrap();
        assert_eq!(runtime.block_on(resolver.look_up(healthy)).unwrap().len(), 1);
        drop(hang);
        assert!(runtime.block_on(join_all(hung)).iter().all(Result::is_ok));
        assert_eq!(ASKED.lock().iter().filter(|name| *name == "500.hung.test").count(), 1);
    }
}
