//! The answers to open ACME challenges. A certificate authority may ask any of a site's replicas, so
//! each holds the others' too.

use std::collections::VecDeque;

use fareway_formats::wire::MAX_REPLICAS;
use fareway_support::control::Challenge;
use parking_lot::Mutex;

/// An old answer is of no use to anyone, so those of peers are simply kept until they are pushed out.
const MAX_FROM_PEERS: usize = Challenge::MAX_PER_REPLICA * MAX_REPLICAS;

#[derive(Default)]
pub(crate) struct Challenges {
    pub(crate) own: Mutex<Vec<Challenge>>,
    /// All of the site's, as the manager last gave them.
    pub(crate) from_manager: Mutex<Vec<Challenge>>,
    from_peers: Mutex<VecDeque<Challenge>>,
}

impl Challenges {
    pub(crate) fn add_peers(&self, challenge: Challenge) {
        let mut from_peers = self.from_peers.lock();
        if !from_peers.contains(&challenge) {
            from_peers.truncate(MAX_FROM_PEERS - 1);
            from_peers.push_front(challenge);
        }
    }

    pub(crate) fn find(&self, token: &str) -> Option<Challenge> {
        let (own, from_manager, from_peers) =
            (self.own.lock(), self.from_manager.lock(), self.from_peers.lock());
        let mut all = own.iter().chain(&*from_manager).chain(&*from_peers);
        all.find(|challenge| challenge.token() == Some(token)).cloned()
    }
}
